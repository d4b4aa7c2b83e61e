"""Results as users hold them: the backends' answers, with ways to show and store them."""

from dataclasses import dataclass, fields
from typing import Any, Self

from imprel import display, storage
from imprel.backends.result import Band, Bounds, Run
from imprel.compiler.model import ModelIR


def _fields_of(answer: Run, model: ModelIR) -> dict[str, Any]:
    """The compiler's warnings bear on every answer, so each result repeats them."""
    values = {each.name: getattr(answer, each.name) for each in fields(answer)}
    early = (f"line {each.place.line}: {each.message}" for each in model.warnings)
    return values | {"warnings": (*early, *answer.warnings)}


@dataclass(frozen=True, kw_only=True)
class Result(Bounds):
    """Lower and upper bounds on a probability of failure, or on a mean."""

    @classmethod
    def of(cls, answer: Bounds, model: ModelIR) -> Self:
        return cls(**_fields_of(answer, model))

    def to_json(self) -> str:
        return storage.to_json([self])

    def __str__(self) -> str:
        return display.of_bounds(self).text()


@dataclass(frozen=True, kw_only=True)
class Distribution(Band):
    """Bounds on the CDF, the exceedance curve and the quantiles of a quantity."""

    @classmethod
    def of(cls, answer: Band, model: ModelIR) -> Self:
        return cls(**_fields_of(answer, model))

    def to_json(self) -> str:
        return storage.to_json([self])

    def to_csv(self) -> str:
        return storage.band_to_csv(self)

    def __str__(self) -> str:
        return display.of_band(self).text()
