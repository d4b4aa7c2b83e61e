"""What a run returns, as typed records. The interface turns them into dicts and tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

# A probability that is proved to be below this is taken for none.
NOTHING = 1e-15
# An outer bound meets a value if it is within this share of it beyond its interval.
_AS_GOOD_AS_MET = 0.05


@dataclass(frozen=True)
class Figures:
    """A method's own figures. Each field of a subclass is a key of the stored format."""

    # Whether some of them are values of the quantity, so that its unit must be stored too.
    in_own_unit: ClassVar[bool] = False


@dataclass(frozen=True)
class StandardError(Figures):
    # None if there is no estimate.
    standard_error: float | None


@dataclass(frozen=True)
class SampleSize(Figures):
    samples: int


@dataclass(frozen=True)
class Chosen(Figures):
    """The backend whose method `auto` took for one bound."""

    backend: str


@dataclass(frozen=True)
class Surrogate(Figures):
    """The answer rests on one, which the user `accepted` by naming it, or which `auto` `picked`."""

    surrogate: Literal["accepted", "picked"]


@dataclass(frozen=True)
class History(Figures):
    # Rows of the samples or runs so far, the value, and the ends of its interval.
    history: Sequence[Sequence[float]]


@dataclass(frozen=True, kw_only=True)
class Details:
    # Sentences that say what the answer rests on.
    method: tuple[str, ...] = ()
    # Of each bound, and of the answer as a whole.
    lower: tuple[Figures, ...] = ()
    upper: tuple[Figures, ...] = ()
    figures: tuple[Figures, ...] = ()
    # Of the inputs and parameters, by name.
    units: Mapping[str, str] = field(default_factory=dict)
    interrupted: bool = False
    # Something was left out that the intervals do not allow for.
    unquantified: bool = False
    # Each `ci` must hold its bound.
    guaranteed: bool = False
    # Its extremes were searched for, and their outer bounds then met them.
    confirmed: bool = False
    # The probability of an outcome with no value, which the bounds count both ways.
    undefined: float = 0.0


@dataclass(frozen=True)
class DesignPoint:
    """The most likely failure of one mode. Each mapping is by the name of a variable."""

    beta: float
    # Of the bound.
    share: float
    values: Mapping[str, float]
    # Positive for a resistance, and negative for a load.
    alpha: Mapping[str, float]
    # For each set, where in it the bound is reached: "low", "high" or "inside".
    ends: Mapping[str, str]
    partial_factors: Mapping[str, float]


@dataclass(frozen=True)
class Bound:
    """A lower or an upper bound."""

    value: float
    # A 95% interval on this bound, or a guaranteed one if the details say so.
    ci: tuple[float, float]
    # The reliability index of a probability. None at 0 and 1, and for other quantities.
    beta: float | None = None
    # The parameter values, or the distributions, that reach the bound.
    attained_at: Mapping[str, Any] | None = None
    # By falling share, if they were asked for.
    design_points: tuple[DesignPoint, ...] = ()
    # The value that it cannot pass, whatever a search has missed. `in_order` fills in a NaN.
    # It follows the side, so the two bounds of a precise model are equal but for it.
    outer: float = field(default=math.nan, compare=False)

    @property
    def _is_open(self) -> bool:
        return is_well_beyond(self.outer, self.value, self.ci)


def is_well_beyond(outer: float, value: float, ci: tuple[float, float]) -> bool:
    """Whether an outer bound leaves much more in doubt than the interval does."""
    gap = max(ci[0] - outer, outer - ci[1]) if outer not in ci else 0.0
    return gap > max(ci[1] - ci[0], _AS_GOOD_AS_MET * abs(value), NOTHING * (not value))


def value_bound(
    value: float, ci: tuple[float, float], attained_at: Mapping[str, Any] | None = None
) -> Bound:
    low, high = (float(end) + 0.0 for end in ci)
    return Bound(value, (min(low, value), max(high, value)), None, attained_at)


def probability_bound(
    value: float, ci: tuple[float, float], attained_at: Mapping[str, Any] | None = None
) -> Bound:
    from scipy.special import ndtri

    value, low, high = (min(max(float(each), 0.0), 1.0) for each in (value, *ci))
    beta = 0.0 - float(ndtri(value)) if 0 < value < 1 else None
    return replace(value_bound(value, (low, high), attained_at), beta=beta)


def in_order(lower: Bound, upper: Bound) -> tuple[Bound, Bound]:
    """Separate estimates of two close bounds can cross, and either may be the one at fault.

    The values are then swapped, which widens both bounds, and each interval spans both.
    """
    ci = min(lower.ci[0], upper.ci[0]), max(lower.ci[1], upper.ci[1])
    if lower.value > upper.value:
        lower, upper = (
            replace(upper, ci=ci, attained_at=lower.attained_at, outer=lower.outer),
            replace(lower, ci=ci, attained_at=upper.attained_at, outer=upper.outer),
        )
    # No comparison with a NaN holds, so the end of the interval then stays.
    least, most = min(lower.ci[0], lower.outer), max(upper.ci[1], upper.outer)
    return replace(lower, outer=float(least)), replace(upper, outer=float(most))


def complement(bound: Bound) -> Bound:
    """Its interval is rounded outward, so that one which is guaranteed stays so."""
    low, high = 1 - bound.ci[1], 1 - bound.ci[0]
    low = math.nextafter(low, 0) if 1 - low < bound.ci[1] else low
    high = math.nextafter(high, 1) if 1 - high > bound.ci[0] else high
    found = probability_bound(1 - bound.value, (low, high), bound.attained_at)
    return replace(found, outer=1 - bound.outer)


@dataclass(frozen=True, kw_only=True)
class Run:
    """What any answer says of how it was reached."""

    backend: str
    seed: int
    # Points and boxes given to the limit state; for a black box, its true runs.
    calls: int
    seconds: float = 0.0
    # A wider problem than the model was solved.
    relaxed: bool = False
    # No extreme rests on a local search or a surrogate, and nothing is `unquantified`.
    proved: bool = True
    # Nothing fell short of what was asked. Otherwise `warnings` says what did.
    converged: bool = True
    warnings: tuple[str, ...] = ()
    details: Details = field(default_factory=Details)


@dataclass(frozen=True, kw_only=True)
class Bounds(Run):
    """Bounds on the probability that a limit state fails, or on the mean of a quantity."""

    # The name of the limit state, or of the quantity.
    limit: str
    lower: Bound
    upper: Bound
    question: Literal["failure", "mean"] = "failure"
    unit: str = ""


@dataclass(frozen=True)
class Level:
    """Bounds on the probability that a quantity is at most `value`, and that it exceeds it."""

    value: float
    cdf_lower: Bound
    cdf_upper: Bound
    exceedance_lower: Bound
    exceedance_upper: Bound


@dataclass(frozen=True)
class Quantile:
    probability: float
    lower: Bound
    upper: Bound


@dataclass(frozen=True, kw_only=True)
class Band(Run):
    """Bounds on the distribution of a quantity."""

    quantity: str
    levels: tuple[Level, ...]
    quantiles: tuple[Quantile, ...]
    unit: str = ""
