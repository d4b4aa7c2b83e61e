"""A few distributions whose hull holds every member of a family over a box of its arguments.

In its natural parameters, each quantile of a family is monotone in each of them. So the box is
mapped to ranges of those, and their corners are taken. Every range may be an array of ranges.
"""

import itertools
from collections.abc import Mapping
from functools import reduce

import numpy as np
from scipy import special

from imprel.backends.engines.certified import rounding
from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.laws.conditioned import conditioned_scores
from imprel.compiler.laws.distributions import PreciseDistribution, clip_scores
from imprel.compiler.laws.families import FAMILIES, distribution
from imprel.compiler.laws.parameterisations import log_sd_of, power_for

Boxes = Mapping[str, Intervals]

# Covers the error of a shape that is solved from a cov, and that of a score.
_MARGIN = 1e-9
# The gamma function is least at 1 plus this, and is not below the second number.
_GAMMA_TURN, _LEAST_GAMMA = 0.4616321449683623, 0.8856031944
# Each raises every quantile (1) or lowers it (-1), among the natural parameters of its family.
_WAYS = {"loc": 1, "lower": 1, "upper": 1, "median": 1, "a": 1, "b": -1}
# A beta's shapes stay above this, where a range of them reaches further than the law does.
_LEAST_SHAPE = 1e-300


def outer_quantiles(
    family: str, boxes: Boxes, scores: Floats, side: int, kept: Ends | None = None
) -> Floats:
    """Not above (`side` 0) or not below (1) any member's. `kept` is a range of truncation."""
    outward, pick = (1, np.maximum) if side else (-1, np.minimum)
    members = _members(family, boxes, outward)
    if kept is None:
        return reduce(pick, (each.quantile(scores) for each in members))
    # A conditioned quantile rises with the probability below either end of the range.
    others = _members(family, boxes, -outward)
    ends = [
        reduce(pick, (each.score(np.full(scores.shape, end)) for each in others))
        if np.isfinite(end)
        else np.full(scores.shape, end)
        for end in kept
    ]
    first, last = (x + outward * _MARGIN * (1 + np.minimum(np.abs(x), 1e9)) for x in ends)
    inner = np.nan_to_num(conditioned_scores(scores, first, last), nan=outward * np.inf)
    inner = clip_scores(inner + outward * _MARGIN * (1 + np.minimum(np.abs(inner), 1e9)))
    return np.clip(reduce(pick, (each.quantile(inner) for each in members)), *kept)


def _members(family: str, boxes: Boxes, outward: int) -> list[PreciseDistribution]:
    entry, ways = FAMILIES[family], dict(_WAYS)
    if "mean" in boxes and family == "gamma":
        return _of_gamma(boxes, outward)
    if "mean" in boxes and not entry.fixed_shape:
        boxes = _natural(family, boxes)
    if entry.positive and not entry.fixed_shape:
        ways |= {"scale": 1} | ({"shape": 1} if family == "gamma" else {})
    choices = [
        [ends[ways[name] == outward]] if name in ways else ends[: 2 - np.array_equal(*ends)]
        for name, ends in boxes.items()
    ]
    corners = (dict(zip(boxes, each, strict=True)) for each in itertools.product(*choices))
    return [distribution(family, each) for each in corners]


def _natural(family: str, boxes: Boxes) -> Boxes:
    if family == "beta":
        return _of_beta(boxes)
    loc, excess, cov = _above_location(boxes)
    log_sd = _widened((log_sd_of(cov[0]), log_sd_of(cov[1])))
    if family == "lognormal":
        median = [excess[end] * np.exp(-0.5 * log_sd[1 - end] ** 2) for end in (0, 1)]
        return {"median": _widened((median[0], median[1])), "log_sd": log_sd}
    sign = 1 if family == "weibull" else -1
    sizes = _widened((sign * power_for(log_sd[0], sign), sign * power_for(log_sd[1], sign)))
    ends = [special.gamma(1 + sign * each) for each in sizes]
    turns = (sign * sizes[0] < _GAMMA_TURN) & (sign * sizes[1] > _GAMMA_TURN)
    means = _widened((np.where(turns, _LEAST_GAMMA, np.minimum(*ends)), np.maximum(*ends)))
    shape = rounding.divide(point(1.0), sizes)
    return {"shape": shape, "scale": rounding.divide(excess, means), "loc": loc}


def _above_location(boxes: Boxes) -> tuple[Intervals, Intervals, Intervals]:
    """The location, and the mean and the cov of what lies above it."""
    loc = boxes.get("loc", point(0.0))
    excess = rounding.subtract(boxes["mean"], loc)
    relative = "cov" in boxes and not np.any(loc)
    return loc, excess, boxes["cov"] if relative else rounding.divide(_sd(boxes), excess)


def _of_gamma(boxes: Boxes, outward: int) -> list[PreciseDistribution]:
    """By shape and median, since shape and scale move against each other and would lose much.

    Any quantile over the median is monotone in the shape, and so is the median over the mean.
    """
    (loc, excess, cov), end = _above_location(boxes), int(outward > 0)
    shapes = rounding.divide(point(1.0), rounding.multiply(cov, cov))
    medians = [
        distribution("gamma", {"shape": x, "scale": 1.0}).quantile(np.zeros(())) for x in shapes
    ]
    median = excess[end] * medians[end] / shapes[end] * (1 + outward * _MARGIN)
    return [
        distribution("gamma", {"shape": shape, "scale": median / own, "loc": loc[end]})
        for shape, own in zip(shapes, medians, strict=True)
    ]


def _of_beta(boxes: Boxes) -> Boxes:
    lower, upper = boxes.get("lower", point(0.0)), boxes.get("upper", point(1.0))
    below, above = rounding.subtract(boxes["mean"], lower), rounding.subtract(upper, boxes["mean"])
    sd = _sd(boxes)
    room = rounding.divide(rounding.multiply(below, above), rounding.multiply(sd, sd))
    total = rounding.divide(rounding.subtract(room, point(1.0)), rounding.subtract(upper, lower))
    a, b = (np.maximum(rounding.multiply(total, each), _LEAST_SHAPE) for each in (below, above))
    return {"a": (a[0], a[1]), "b": (b[0], b[1]), "lower": lower, "upper": upper}


def _sd(boxes: Boxes) -> Intervals:
    if "cov" in boxes:
        low, high = np.sort(np.abs(np.broadcast_arrays(*boxes["mean"])), axis=0)
        return rounding.multiply(boxes["cov"], (low, high))
    return boxes.get("sd") or _widened((np.sqrt(boxes["var"][0]), np.sqrt(boxes["var"][1])))


def _widened(x: Intervals) -> Intervals:
    return rounding.outward(x, _MARGIN)
