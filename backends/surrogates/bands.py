"""Joins the answers on a surrogate's estimate and on the two ends of its band into one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from imprel.backends.core.estimate import NEGLIGIBLE_LOWER, NOTHING, Estimate
from imprel.backends.core.findings import BandFindings, BoundFindings, Findings
from imprel.backends.core.problem import Side
from imprel.backends.core.result import Bound, Level, Quantile
from imprel.compiler.arrays import Ends

_CURVES = ("cdf_lower", "cdf_upper", "exceedance_lower", "exceedance_upper")

# From a value, its interval and whether it is a probability, to a wider interval.
Widening = Callable[[float, Ends, bool], Ends]


def joined(found: Findings, ends: Sequence[Findings], widen: Widening) -> Findings:
    """Each interval takes in the values at the `ends`. No outer bound is left of any."""

    def interval(own: Bound | Estimate, others: Sequence[float], is_probability: bool) -> Ends:
        least, most = min(own.value, *others, math.inf), max(own.value, *others, -math.inf)
        low, high = own.ci
        if math.isfinite(own.value):
            low, high = least - (own.value - low), most + (high - own.value)
        low, high = widen(own.value, (min(low, least), max(high, most)), is_probability)
        return (max(low, 0.0), min(high, 1.0)) if is_probability else (low, high)

    def bound(own: Bound, others: Sequence[float], is_upper: bool, is_probability: bool) -> Bound:
        ci = interval(own, others, is_probability)
        return replace(own, ci=ci, outer=_nothing_known(is_upper, is_probability))

    if isinstance(found, BoundFindings):
        estimates, is_failure = {}, found.question == "failure"
        for side, own in found.estimates.items():
            others = [x.estimates[side] for x in ends if isinstance(x, BoundFindings)]
            values = [y for x in others for y in (x.ci if x.shortfall else [x.value])]
            ci, outer = (
                interval(own, values, is_failure),
                _nothing_known(side is Side.UPPER, is_failure),
            )
            estimates[side] = replace(own, ci=ci, outer=outer, impossible=False)
        return replace(found, estimates=estimates)
    assert isinstance(found, BandFindings)
    bands = [each for each in ends if isinstance(each, BandFindings)]
    quantiles, levels = [], []
    for row in found.quantiles:
        alike = [x for each in bands for x in each.quantiles if x.probability == row.probability]
        lower = bound(row.lower, [x.lower.value for x in alike], False, False)
        quantiles.append(
            Quantile(
                row.probability,
                lower,
                bound(row.upper, [x.upper.value for x in alike], True, False),
            )
        )
    for level in found.levels:
        curves = (
            bound(
                getattr(level, name),
                [_at(x, name, level.value) for x in bands if x.levels],
                name.endswith("upper"),
                True,
            )
            for name in _CURVES
        )
        levels.append(Level(level.value, *curves))
    return replace(found, quantiles=quantiles, levels=levels)


def without_errors(found: Findings) -> Findings:
    """With each interval shrunk to its value."""
    if isinstance(found, BoundFindings):
        return replace(
            found,
            estimates={x: replace(y, ci=(y.value, y.value)) for x, y in found.estimates.items()},
        )
    return joined(found, [], lambda value, *_: (value, value))


def _nothing_known(is_upper: bool, is_probability: bool) -> float:
    return float(is_upper) if is_probability else (math.inf if is_upper else -math.inf)


def _at(band: BandFindings, curve: str, value: float) -> float:
    """Each answer picks its own rows, unless they were asked for."""
    rows = sorted((each.value, getattr(each, curve).value) for each in band.levels)
    return float(np.interp(value, *zip(*rows, strict=True)))


def widths(
    found: Findings, spread: float, asked: Sequence[float]
) -> Iterator[tuple[float, float | None]]:
    """Half of each interval as a share of its scale, with the value that its quantile is at.

    `spread` is the quantity's mean deviation, and `asked` are the values of a distribution.
    """

    def share(own: Bound | Estimate, scale: float) -> float:
        width = own.ci[1] - own.ci[0]
        return width / 2 / scale if scale and math.isfinite(own.value) else 0.0

    if isinstance(found, BoundFindings):
        floor = max(NEGLIGIBLE_LOWER * found.estimates[Side.UPPER].ci[0], NOTHING)
        for each in found.estimates.values():
            if found.question == "mean":
                yield share(each, min(max(abs(each.value), spread), 10 * spread)), None
            elif each.ci[1] > floor:
                yield share(each, sum(each.ci) / 2), None
        return
    assert isinstance(found, BandFindings)
    for side in ("lower", "upper"):
        values = [getattr(row, side) for row in found.quantiles]
        middle = min(
            zip(found.quantiles, values, strict=True), key=lambda x: abs(x[0].probability - 0.5)
        )[1].value
        yield from ((share(x, max(abs(x.value - middle), 3 * spread)), x.value) for x in values)
    for level in (each for each in found.levels if each.value in asked):
        for each in (getattr(level, name) for name in _CURVES):
            if each.value <= 0.5 and each.ci[1] > NOTHING:
                yield share(each, 5 * sum(each.ci) / 2), None
