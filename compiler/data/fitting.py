"""Fits a family by maximum likelihood, with a box of arguments that has a joint confidence."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.data.confidence import mean_interval, sd_interval, variance_factors
from imprel.compiler.data.goodness_of_fit import Goodness, goodness_of_fit
from imprel.compiler.data.likelihood import Likelihood, ScaledArguments, best_triangle
from imprel.compiler.data.observations import DataError, Observations
from imprel.compiler.laws.families import FAMILIES
from imprel.compiler.laws.parameterisations import GUMBEL_SD

# The best arguments, and their intervals if each may miss with a given chance.
_Estimate: TypeAlias = tuple[dict[str, float], Callable[[float], dict[str, Ends]]]


@dataclass(frozen=True)
class Fit:
    family: str
    best: Mapping[str, float]
    # Points, if no confidence was asked for.
    box: Mapping[str, Ends]
    # None for censored data, whose empirical CDF is not known.
    goodness: Goodness | None


def fit(
    family: str, data: Observations, confidence: float | None, threshold: float | None = None
) -> Fit:
    """A gpd is fitted to the values over the threshold."""
    count = min(len(form.required) for form in FAMILIES[family].forms)
    fixed = {} if threshold is None else {"loc": threshold}
    data = data if threshold is None else data.over(threshold)
    _check_data(family, data, count)
    if family in _EXACT and not data.censored:
        best, intervals = _EXACT[family](family, data)
    else:
        above, below = _tallied(data.above), _tallied(data.below)
        likelihood = Likelihood(_first_guess(family, data, fixed), data.ordered, above, below)
        best, intervals = likelihood.coordinates.arguments(likelihood.peak[0]), likelihood.intervals
    box = {name: (value, value) for name, value in best.items()}
    if confidence is not None:
        # Bonferroni: the box misses only if one of its sides does.
        box |= intervals((1 - confidence) / count)
    goodness = None if data.censored else goodness_of_fit(family, best, data.ordered, fixed)
    return Fit(family, best, box, goodness)


def _tallied(limits: Floats) -> tuple[Floats, Floats]:
    distinct, counts = np.unique(limits, return_counts=True)
    return distinct, counts.astype(float)


def _check_data(family: str, data: Observations, count: int) -> None:
    if (exact := len(data.values)) <= count:
        which = (
            " over the threshold" if family == "gpd" else " that are exact" * bool(data.censored)
        )
        raise DataError(
            f"fitting a {family} needs at least {count + 1} observations{which}, not {exact}"
        )
    if data.censored and family in ("uniform", "loguniform", "triangular"):
        message = f"the ends of a {family} cannot be fitted to censored values"
        raise DataError(message, "fit a family with tails, such as `lognormal` or `weibull`")
    least, greatest = (
        data.below.min(initial=data.ordered[0]),
        data.above.max(initial=data.ordered[-1]),
    )
    if greatest - least <= max(3e-12 * abs(data.mean), 1e-149):
        raise DataError("the observations are all the same, so no distribution fits them")
    if FAMILIES[family].positive and (least < 0 or (least == 0 and family != "exponential")):
        message = f"{family} has only positive values, but the least observation is {least:g}"
        raise DataError(message, "fit a family that allows it, such as `normal` or `gumbel_max`")
    if family == "beta" and greatest >= 1:
        raise DataError(f"a beta is fitted between 0 and 1, but the data reach {greatest:g}")


def _normal(_family: str, data: Observations) -> _Estimate:
    best = {"mean": data.mean, "sd": data.sd * math.sqrt(1 - 1 / len(data))}
    return best, lambda risk: {"mean": mean_interval(data, risk), "sd": sd_interval(data, risk)}


def _lognormal(family: str, data: Observations) -> _Estimate:
    best, of_logs = _normal(family, Observations(np.log(data.values), data.origin))

    def intervals(risk: float) -> dict[str, Ends]:
        found = of_logs(risk)
        low, high = (math.exp(min(end, 709)) for end in found["mean"])
        return {"median": (low, high), "log_sd": found["sd"]}

    return {"median": math.exp(best["mean"]), "log_sd": best["sd"]}, intervals


def _one_scale(family: str, data: Observations) -> _Estimate:
    """An exponential, or the square of a Rayleigh, is a chi-square with 2 degrees of freedom."""
    name, power = ("mean", 1) if family == "exponential" else ("scale", 2)
    best = float(np.mean(data.values**power) / power) ** (1 / power)

    def intervals(risk: float) -> dict[str, Ends]:
        low, high = (best * each ** (1 / power) for each in variance_factors(2 * len(data), risk))
        return {name: (low, high)}

    return {name: best}, intervals


def _uniform(_family: str, data: Observations) -> _Estimate:
    low, high = float(data.ordered[0]), float(data.ordered[-1])

    def intervals(risk: float) -> dict[str, Ends]:
        # An end is more than c ranges beyond the data with probability (1 + c)^(1 - n).
        reach = (high - low) * math.expm1(-math.log(risk) / (len(data) - 1))
        return {"lower": (low - reach, low), "upper": (high, high + reach)}

    return {"lower": low, "upper": high}, intervals


def _loguniform(family: str, data: Observations) -> _Estimate:
    of_logs = _uniform(family, Observations(np.log(data.values), data.origin))[1]

    def intervals(risk: float) -> dict[str, Ends]:
        (least, _), (_, most) = of_logs(risk).values()
        return {
            "lower": (math.exp(max(least, -700)), low),
            "upper": (high, math.exp(min(most, 700))),
        }

    low, high = float(data.ordered[0]), float(data.ordered[-1])
    return {"lower": low, "upper": high}, intervals


def _triangular(_family: str, data: Observations) -> _Estimate:
    def intervals(_risk: float) -> dict[str, Ends]:
        message = "no confidence region is known for the three corners of a triangular"
        raise DataError(message, "leave `confidence=` out, or use `ks` with a `support=`")

    return best_triangle(data.ordered), intervals


_EXACT = {
    "normal": _normal,
    "lognormal": _lognormal,
    "exponential": _one_scale,
    "rayleigh": _one_scale,
    "uniform": _uniform,
    "loguniform": _loguniform,
    "triangular": _triangular,
}


def _first_guess(family: str, whole: Observations, fixed: Mapping[str, float]) -> ScaledArguments:
    """Takes each limit once as a value, so that a fleet of one age does not hide the spread."""
    limits = np.unique(np.concatenate([whole.above, whole.below]))
    limits = limits[limits > 0] if FAMILIES[family].positive else limits
    data = Observations(np.append(whole.values, limits), whole.origin)
    # The centre of a censored sample may lie far beyond its limits.
    mean, sd, room = data.mean, data.sd, 4 if whole.censored else 1
    if family == "gpd":
        start = {"shape": 0.1, "scale": float(np.median(data.values)) - fixed["loc"]}
        return ScaledArguments(family, start, {"shape": 0.5}, {}, fixed)
    if family == "normal":
        return ScaledArguments(family, {"mean": mean, "sd": sd}, {"mean": 4 * sd}, {})
    if family == "lognormal":
        logs = np.log(data.values)
        start = {"median": math.exp(logs.mean()), "log_sd": float(logs.std())}
        return ScaledArguments(family, start, {}, {"median": min(4 * start["log_sd"], 10)})
    if family in ("exponential", "rayleigh"):
        name = "mean" if family == "exponential" else "scale"
        return ScaledArguments(family, {name: mean}, {}, {name: 1.0})
    if family in ("weibull", "frechet"):
        logs = np.log(data.values)
        spread = float(logs.std()) / GUMBEL_SD
        shift = np.euler_gamma * spread * (1 if family == "weibull" else -1)
        start = {"shape": 1 / spread, "scale": math.exp(min(logs.mean() + shift, 709))}
        return ScaledArguments(family, start, {}, {"scale": min(spread * room, 10)})
    if family == "gamma":
        # The estimates of mean and cov are nearly independent, so their confidence box is tight.
        return ScaledArguments(
            family, {"mean": mean, "cov": sd / mean}, {}, {"mean": min(room * sd / mean, 1)}
        )
    if family == "beta":
        total = max(mean * (1 - mean) / sd**2 - 1, 0.1)
        return ScaledArguments(family, {"a": mean * total, "b": (1 - mean) * total}, {}, {})
    # Quartiles, since a heavy tail can make the sd far larger than the scale.
    first, middle, third = np.quantile(data.ordered, [0.25, 0.5, 0.75]).tolist()
    robust = family in ("student_t", "gev") and third > first
    scale = (third - first) / 1.5 if robust else sd / GUMBEL_SD
    shape = {"student_t": {"df": 5.0}, "gev": {"shape": 0.0}}.get(family, {})
    start = {**shape, "loc": middle, "scale": scale}
    return ScaledArguments(family, start, {"loc": 2 * room * scale, "shape": 0.5}, {})
