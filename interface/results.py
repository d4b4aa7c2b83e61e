"""Results as users hold them: the backends' answers, with ways to show and store them."""

from dataclasses import dataclass, fields
from typing import Any, Self

from imprel import display, storage
from imprel.backends.result import Band, Bounds, Run
from imprel.compiler.model import ModelIR
from imprel.document import Document
from imprel.verdict import Verdict, judge, read_requirement


class Shown:
    """Anything that is laid out as a document."""

    def _document(self) -> Document:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._document().text()


def _fields_of(answer: Run, model: ModelIR) -> dict[str, Any]:
    """The compiler's warnings bear on every answer, so each result repeats them."""
    values = {each.name: getattr(answer, each.name) for each in fields(answer)}
    early = (f"line {each.place.line}: {each.message}" for each in model.warnings)
    return values | {"warnings": (*early, *answer.warnings)}


@dataclass(frozen=True, kw_only=True)
class Result(Bounds, Shown):
    """Lower and upper bounds on a probability of failure, or on a mean."""

    @classmethod
    def of(cls, answer: Bounds, model: ModelIR) -> Self:
        return cls(**_fields_of(answer, model))

    def to_json(self) -> str:
        return storage.to_json([self])

    def verdict(self, *, max_pf: float | None = None, min_beta: float | None = None) -> Verdict:
        """Whether a requirement is met, or what it would take to tell."""
        return judge(self, read_requirement(max_pf, min_beta))

    def _document(self) -> Document:
        return display.of_bounds(self)


@dataclass(frozen=True, kw_only=True)
class Distribution(Band, Shown):
    """Bounds on the CDF, the exceedance curve and the quantiles of a quantity."""

    @classmethod
    def of(cls, answer: Band, model: ModelIR) -> Self:
        return cls(**_fields_of(answer, model))

    def to_json(self) -> str:
        return storage.to_json([self])

    def to_csv(self) -> str:
        return storage.band_to_csv(self)

    def _document(self) -> Document:
        return display.of_band(self)
