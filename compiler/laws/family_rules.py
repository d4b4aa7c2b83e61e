"""Which arguments each family allows, and which way each one moves the distribution."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Ends
from imprel.compiler.laws.base import ImpossibleError
from imprel.compiler.laws.checks import (
    describe,
    require_finite,
    require_order,
    require_positive,
    show,
)
from imprel.compiler.laws.families import FAMILIES, SPREADS, distribution
from imprel.compiler.laws.parameterisations import sd_of

# The range of each argument.
Box: TypeAlias = Mapping[str, Ends]

_POSITIVE = {*SPREADS, "scale", "rate", "log_sd", "median", "a", "b", "df", "shape"}
_ZERO, _ONE = (0.0, 0.0), (1.0, 1.0)


def corners(box: Box) -> Iterator[dict[str, float]]:
    for values in itertools.product(*(sorted(set(ends)) for ends in box.values())):
        yield dict(zip(box, values, strict=True))


def check_family(family: str, box: Box, mode_at: str | None = None) -> None:
    """`mode_at` is "lower" or "upper" if a triangular has one expression for that end and mode."""
    for name, ends in box.items():
        require_finite(name, ends, name)
        if name in positive_arguments(family):
            exact = name in SPREADS and ends == _ZERO
            fix = "a quantity with no spread is a constant: define it with =" if exact else None
            require_positive(name, ends, fix)
    if "quantile" in box:
        _check_quantiles(family, box)
        return
    if family == "loguniform":
        require_positive("lower", box["lower"])
    if family == "beta" or "lower" in box:
        _check_ends(box, mode_at)
    if "mean" in box:
        _check_mean(family, box)
    if family == "beta" and "mean" in box:
        _check_beta_spread(box)
    if mode_at is None:
        _check_representable(family, box)


def positive_arguments(family: str) -> set[str]:
    return _POSITIVE - {"shape"} if FAMILIES[family].signed_shape else _POSITIVE


def _check_ends(box: Box, mode_at: str | None) -> None:
    lower, upper = ("lower", box.get("lower", _ZERO)), ("upper", box.get("upper", _ONE))
    require_order(lower, upper, "upper" if "upper" in box else "lower", strict=True)
    if "mode" in box and mode_at is None:
        require_order(lower, ("mode", box["mode"]), "mode", strict=False)
        require_order(("mode", box["mode"]), upper, "mode", strict=False)


def _check_quantiles(family: str, box: Box) -> None:
    if "quantile2" in box:
        pair = ("the first quantile", box["quantile"]), ("the second", box["quantile2"])
        require_order(*pair, "quantile", strict=True)
    if "cov" in box and box["quantile"][0] <= 0 <= box["quantile"][1]:
        message = f"cov gives no spread where the quantile is 0, and it {describe(box['quantile'])}"
        raise ImpossibleError(message, "cov", "give sd instead")
    for corner in corners(box):
        if not _is_representable(family, corner):
            given = ", ".join(f"{x.rstrip('2')}={show(value)}" for x, value in corner.items())
            raise ImpossibleError(
                f"no single {family} has {given}",
                fix="check the values against what the family can take, or give two quantiles",
            )


def _check_mean(family: str, box: Box) -> None:
    mean, entry = box["mean"], FAMILIES[family]
    if family == "beta":
        if mean[0] <= box.get("lower", _ZERO)[1] or mean[1] >= box.get("upper", _ONE)[0]:
            raise ImpossibleError(
                f"the mean of a beta must lie between its ends, but it {describe(mean)} where "
                f"lower {describe(box.get('lower', _ZERO))} "
                f"and upper {describe(box.get('upper', _ONE))}",
                "mean",
                "give its range with lower= and upper=, which default to 0 and 1",
            )
    elif "loc" in box:
        require_order(("loc", box["loc"]), ("mean", mean), "loc", strict=True)
    elif entry.positive and (len(box) == 1 or not entry.fixed_shape) and mean[0] <= 0:
        raise ImpossibleError(
            f"{family} has only positive values, so its mean must be positive, "
            f"but it {describe(mean)}",
            "mean",
            "describe the size of the quantity, and put the minus sign in the formula",
        )
    if "cov" in box and mean[0] <= 0 <= mean[1]:
        raise ImpossibleError(
            f"cov gives no spread where the mean is 0, and the mean {describe(mean)}",
            "cov",
            "give sd instead",
        )


def _check_beta_spread(box: Box) -> None:
    # The room left for the variance is concave in each argument, so it is least at a corner.
    for corner in corners(box):
        lower, upper, mean = corner.get("lower", 0.0), corner.get("upper", 1.0), corner["mean"]
        limit = math.sqrt((mean - lower) * (upper - mean))
        if sd_of(corner) >= limit:
            raise ImpossibleError(
                f"a beta on [{show(lower)}, {show(upper)}] with mean {show(mean)} must have an "
                f"sd below {show(limit)}, but here it is {show(sd_of(corner))}",
                next(name for name in SPREADS if name in box),
                "reduce the spread, or widen the range with lower= and upper=",
            )


def _is_representable(family: str, corner: Mapping[str, float]) -> bool:
    with np.errstate(all="ignore"):
        member = distribution(family, {name: np.float64(x) for name, x in corner.items()})
        parts = {**vars(member), **vars(getattr(member, "standard", member))}
        low, high = member.ends()
    numbers = [part for part in parts.values() if isinstance(part, float | np.ndarray)]
    positive = [parts[name] for name in positive_arguments(family) & parts.keys()]
    return bool(all(map(math.isfinite, numbers)) and all(x > 0 for x in positive) and low < high)


def _check_representable(family: str, box: Box) -> None:
    for corner in corners(box):
        if not _is_representable(family, corner):
            given = ", ".join(f"{name}={show(value)}" for name, value in corner.items())
            raise ImpossibleError(
                f"{family}({given}) is too wide or too narrow for floating-point numbers",
                fix="check the arguments and their units",
            )


def likelihood_ratio_shifts(family: str, box: Box) -> dict[str, int]:
    """The arguments that raise (1) or lower (-1) the family in the likelihood-ratio order.

    Truncation keeps that order. Leaving a family out is safe: its arguments are then searched.
    """
    if "quantile" in box:
        return {}
    if family == "loguniform":
        return {"lower": 1, "upper": 1}
    if FAMILIES[family].fixed_shape:
        if len(box) == 1:
            return {"mean": 1, "scale": 1, "rate": -1}
        return {} if "cov" in box else {"mean": 1, "loc": 1, "lower": 1, "upper": 1}
    if family == "triangular":
        return {"lower": 1, "mode": 1, "upper": 1}
    if family == "beta":
        return {"a": 1, "b": -1}
    if family in ("lognormal", "weibull", "frechet", "gamma"):
        # These are scales, and the logarithm of the variable has a log-concave density.
        found = {"scale": 1, "median": 1, "log_mean": 1}
        if "cov" in box and box.get("loc", _ZERO) == _ZERO:
            found["mean"] = 1
        if family == "gamma":
            found["shape"] = 1
        if family != "frechet" and "shape" in box and box["shape"][0] >= 1:
            found["loc"] = 1
        return found
    return {}


def quantile_shifts(family: str, box: Box) -> dict[str, int]:
    """The arguments that move every quantile one way."""
    if "quantile" in box:
        return {"quantile": 1} if _slides_or_scales(family, box) else {}
    found = likelihood_ratio_shifts(family, box)
    if "mean" not in box:
        found |= {"loc": 1, "lower": 1, "upper": 1}
    if family in ("gev", "gpd"):
        found["shape"] = 1
    if family == "gpd":
        found["scale"] = 1
    if FAMILIES[family].fixed_shape and "cov" in box:
        # The mean is then a scale, which moves one way a variable that keeps its sign.
        mean = box["mean"][0]
        low, high = distribution(family, {"mean": mean, "cov": box["cov"][1]}).ends()
        if low >= 0 or high <= 0:
            found["mean"] = 1
    return found


def _is_scaled(family: str) -> bool:
    """Whether its members differ by a positive factor and a shape, once they start at `loc`."""
    return family in ("lognormal", "weibull", "frechet", "gamma", "loguniform")


def _slides_or_scales(family: str, box: Box) -> bool:
    """Whether its one quantile shifts the whole law, or scales one that is positive."""
    if "quantile2" in box or family in ("beta", "triangular"):
        return False
    if _is_scaled(family):
        return not box.keys() & {"sd", "var"} and not {"cov", "loc"} <= box.keys()
    return "cov" not in box


def has_extremes_at_corners(family: str, box: Box) -> bool:
    """Whether each quantile is monotone in each argument. The others may decide which way."""
    entry = FAMILIES[family]
    if "quantile" not in box:
        return entry.fixed_shape or (entry.monotone and "mean" not in box)
    wide = {name for name, (low, high) in box.items() if low < high}
    if family in ("beta", "triangular") or wide & {"loc", "df"}:
        return False
    if not _is_scaled(family):
        # Each quantile is linear in the given ones, in a spread, or in a ratio of two lines of cov.
        return "shape" not in wide
    # The logarithm of a quantile is linear in theirs and in a width. A gamma's ratios are ordered.
    return family != "gamma" if "quantile2" in box else _slides_or_scales(family, box)
