"""The answers to a single question."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from imprel.answers.details import Remarks, TypedDetails, read_details
from imprel.answers.shown import Answer, FilePath, presenter
from imprel.answers.verdict import Verdict, judge, read_requirement
from imprel.backends.core.result import Band, Bound, Bounds, Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Solved(Run, Answer):
    """The answer of one run of one backend."""

    # Users get a plain dict in place of the backend's record.
    details: Mapping[str, Any] = field(default_factory=dict)  # type: ignore[assignment]

    @property
    def _typed(self) -> TypedDetails:
        return read_details(self.details)

    def _remarked(self, remarks: Remarks) -> Self:
        return replace(self, details={**self.details, **remarks.as_dict()})


@dataclass(frozen=True, kw_only=True)
class Result(Solved, Bounds):
    """Lower and upper bounds on a probability of failure, or on a mean."""

    def verdict(self, *, max_pf: float | None = None, min_beta: float | None = None) -> Verdict:
        """Whether a requirement is met, or what it would take to tell."""
        required = read_requirement(max_pf, min_beta)
        typed = self._typed
        return judge(
            self,
            required,
            unquantified=typed.unquantified,
            guaranteed=typed.guaranteed,
            surrogate=typed.surrogate,
            approximate=typed.approximate,
            undefined=typed.undefined,
            failed_runs=typed.failed_runs,
        )

    def plot(self, path: FilePath | None = None, *, kind: str | None = None) -> "Figure":
        """The bounds and all that they rest on, or one `kind` of picture.

        The kinds are "bounds" and, as the backend allows, "convergence", "fragility", "copula",
        "design", "reliability", "alpha" and "plane".
        """
        return presenter().plot([self], path, kind)


@dataclass(frozen=True, kw_only=True)
class Distribution(Solved, Band):
    """Bounds on the CDF, the exceedance curve and the quantiles of a quantity."""

    def to_csv(self) -> str:
        return presenter().to_csv([self])


def point_masses(bound: Bound, name: str) -> list[tuple[float, float]]:
    """The atoms and masses of the variable's distribution that reaches the bound, if it has one."""
    law = (bound.attained_at or {}).get(name)
    return list(zip(law["atoms"], law["masses"], strict=True)) if isinstance(law, Mapping) else []
