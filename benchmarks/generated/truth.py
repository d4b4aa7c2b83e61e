"""A question about a model, and its true answer."""

from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.generated.draft import Draft, Unsuitable


@dataclass(frozen=True)
class Truth:
    # One of solve, mean, quantile, cdf and exceedance. All but the first are about `y`.
    question: str
    lower: float
    upper: float
    # A quantile's probability, or the value at which a cdf or an exceedance is asked.
    argument: float | None = None
    # What 1 is written as in this variant of the model, for a mean or a quantile.
    size: float = 1.0
    # An error in a mean or quantile near zero is measured against this.
    scale: float = 0.0
    # The parameters, in their own units, at the lower and at the upper bound, where these are kept.
    attained_at: Sequence[dict[str, float]] = ()

    @property
    def is_probability(self) -> bool:
        return self.question not in ("mean", "quantile")


def failure(draft: Draft, limit: str, bounds: Sequence[float]) -> Truth:
    lower, upper = map(float, bounds)
    if not 1e-12 <= upper <= 3e-2:
        raise Unsuitable
    draft.state(f"limit g = {limit}")
    return Truth("solve", lower, upper)
