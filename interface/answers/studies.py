"""Answers that are made of several results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from imprel.answers.details import SweepPoint
from imprel.answers.results import Result
from imprel.answers.shown import Answer, presenter


@dataclass(frozen=True)
class Sweep(Answer):
    """Results in the order of the values. Each has its own in `details["sweep"]`."""

    results: tuple[Result, ...]

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    @property
    def _points(self) -> list[tuple[SweepPoint, Result]]:
        return [(at, each) for each in self.results if (at := each._typed.sweep)]


def by_limit(results: Sequence[Result]) -> Sequence[Result | Sweep]:
    """One answer for each limit state: its sweep if it was swept, or else its result."""
    if not any(each._typed.sweep for each in results):
        return results
    limits = dict.fromkeys(each.limit for each in results)
    return [Sweep(tuple(each for each in results if each.limit == name)) for name in limits]


class Disagreement(str):
    """To a user it is a sentence. It also knows which backends it is about."""

    backends: tuple[str, ...] = ()

    @classmethod
    def between(cls, backends: Sequence[str], sentence: str) -> "Disagreement":
        made = cls(sentence)
        made.backends = tuple(backends)
        return made


@dataclass(frozen=True)
class Comparison(Answer):
    """Iterate over it for the results, or index it by a backend's name."""

    limit: str
    results: tuple[Result, ...]
    # Why each backend that has no result could not take the model, or how it failed.
    skipped: Mapping[str, str] = field(default_factory=dict)
    failed: Mapping[str, str] = field(default_factory=dict)
    disagreements: tuple[Disagreement, ...] = ()

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, backend: str) -> Result:
        return {each.backend: each for each in self.results}[backend]

    @property
    def _runs(self) -> list[Result]:
        return list(self.results)

    def to_csv(self) -> str:
        return presenter().to_csv([self])

    def to_markdown(self) -> str:
        return presenter().describe([self]).markdown()


@dataclass(frozen=True)
class Effect:
    """What knowing one input would do."""

    name: str
    kind: str
    # What it is taken to be, in words.
    pinched_to: str
    # The share by which the gap between the bounds shrinks, with its interval.
    narrowing: float
    ci: tuple[float, float]
    result: Result


@dataclass(frozen=True)
class Sensitivity(Answer):
    """Iterate over it for the effects, the greatest first, or index it by an input's name."""

    baseline: Result
    effects: tuple[Effect, ...]
    warnings: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Effect]:
        return iter(self.effects)

    def __len__(self) -> int:
        return len(self.effects)

    def __getitem__(self, name: str) -> Effect:
        return {each.name: each for each in self.effects}[name]

    @property
    def _runs(self) -> list[Result]:
        return [self.baseline, *(each.result for each in self.effects)]


@dataclass(frozen=True)
class Proposal:
    values: Mapping[str, float]
    cost: float


@dataclass(frozen=True, kw_only=True)
class Design(Answer):
    """The cheapest design that meets a requirement or, unless one was `found`, the nearest."""

    found: bool
    # By the name of each constant, in `units`.
    values: Mapping[str, float]
    units: Mapping[str, str]
    # The value of the quantity `objective`.
    cost: float
    cost_unit: str
    objective: str
    # The design that the lower bounds would allow, if there is one.
    optimistic: Proposal | None
    # The check of each limit state, on fresh random numbers. An interrupted search has none.
    results: tuple[Result, ...]
    # Rows of a value of the first constant, and the bounds there.
    curve: Sequence[Sequence[float]]

    def __bool__(self) -> bool:
        return self.found
