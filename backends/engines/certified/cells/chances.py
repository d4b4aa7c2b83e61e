"""The probability of an event given some of its scores, enclosed over cells of those.

Its range over a cell narrows with the cell's width. Its mean narrows with the square of that,
since what varies linearly averages out, so each chance also carries bounds on its mean and sd.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from imprel.backends.engines.certified.formulas.solving import Region
from imprel.backends.engines.certified.formulas.terms import Term
from imprel.backends.engines.certified.marginals.staircases import NEVER
from imprel.backends.structure.cells import mass
from imprel.backends.structure.parts import at_least
from imprel.compiler.arrays import Floats, Intervals

# Covers the rounding where a bound on a mean is a difference.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Summary:
    """Of one quantity over each cell."""

    low: Floats
    high: Floats
    # These are known only if derivatives were taken. `blame` has a row for each axis.
    mean: Intervals | None = None
    sd: Floats | float = 0.0
    blame: Floats | float = 0.0

    @property
    def expected(self) -> Intervals:
        return self.mean or (self.low, self.high)

    def having(self, low: Floats, high: Floats, sd: Floats, blame: Floats) -> "Summary":
        """With what the range itself shows wherever these are no better, or are NaN."""
        mean = np.fmax(low, self.low), np.fmin(high, self.high)
        return Summary(self.low, self.high, mean, np.fmin(sd, (self.high - self.low) / 2), blame)


@dataclass(frozen=True)
class Gate:
    """At least `needed` of some events that are independent given the scores."""

    parts: tuple["Conditional", ...]
    copies: tuple[int, ...]
    needed: int


# A term is an event that the scores decide. A region is that of one more score, its pivot.
Conditional: TypeAlias = Term | Region | Gate


def outputs(event: Conditional) -> list[Term]:
    if isinstance(event, Gate):
        return [term for part in event.parts for term in outputs(part)]
    return event.sides if isinstance(event, Region) else [event]


def chance(event: Conditional, terms: Mapping[Term, Summary]) -> Summary:
    if isinstance(event, Gate):
        return _of_gate(event, [chance(each, terms) for each in event.parts])
    if isinstance(event, Region):
        sides = [terms[each] for each in event.sides]
        return _of_both_sides(sides[0], sides[1], event.both) if sides[1:] else _below(sides[0])
    margin = terms[event]
    found = Summary((margin.high <= 0).astype(float), (margin.low <= 0).astype(float))
    if margin.mean is None:
        return found
    return found.having(found.low, found.high, np.ones(1), margin.blame * (found.high - found.low))


def _density(scores: Floats) -> Floats:
    return np.exp(-scores * scores / 2) / math.sqrt(2 * math.pi)


def _below(score: Summary, sign: int = 1) -> Summary:
    """The chance that a standard normal is below a score, or below its negative."""
    low, high = np.clip((sign * score.low, sign * score.high)[::sign], -NEVER, NEVER)
    found = Summary(special.ndtr(low), special.ndtr(high))
    if score.mean is None:
        return found
    # Taylor's theorem about the mean. The CDF curves up most at -1, and down most at +1.
    up, down = np.clip(-1, low, high), np.clip(1, low, high)
    half_variance = score.sd**2 / 2 * (1 + _ROUNDING)
    first, last = (special.ndtr(sign * each) for each in score.mean[::sign])
    return found.having(
        first * (1 - _ROUNDING) - np.maximum(down * _density(down), 0) * half_variance,
        last * (1 + _ROUNDING) + np.maximum(-up * _density(up), 0) * half_variance,
        _density(np.clip(0, low, high)) * score.sd,
        score.blame * (found.high - found.low),
    )


def _of_both_sides(below: Summary, above: Summary, both: bool) -> Summary:
    """Of u <= `below` and -u <= `above`, or of either."""
    first, second = _below(below), _below(above)
    if both:
        ends = np.clip([-above.low, below.low, -above.high, below.high], -NEVER, NEVER)
        least, most = (np.where(a < b, mass(a, b), 0.0) for a, b in (ends[:2], ends[2:]))
        found = Summary(least, most)
    else:
        found = Summary(
            np.minimum(first.low + second.low, 1), np.minimum(first.high + second.high, 1)
        )
    if below.mean is None:
        return found
    if both:
        # From the nearer tail, so that the difference keeps its digits.
        pairs = [(first, _below(above, -1)), (second, _below(below, -1))]
        low = np.maximum(*(a.expected[0] - b.expected[1] for a, b in pairs))
        high = np.minimum(*(a.expected[1] - b.expected[0] for a, b in pairs))
        low, high = low - _ROUNDING * np.minimum(first.high, second.high), high * (1 + _ROUNDING)
        high += _ROUNDING * np.minimum(first.high, second.high)
        high = np.where(below.low + above.low > 0, high, np.nan)
    else:
        low, high = (a + b for a, b in zip(first.expected, second.expected, strict=True))
        low = np.where(below.high + above.high < 0, low, np.nan)
    return found.having(low, high, np.add(first.sd, second.sd), np.add(first.blame, second.blame))


def _of_gate(gate: Gate, parts: Sequence[Summary]) -> Summary:
    copies, needed = np.array(gate.copies), gate.needed
    low, high = np.array([x.low for x in parts]), np.array([x.high for x in parts])
    found = Summary(at_least(needed, low, copies), at_least(needed, high, copies))
    if parts[0].mean is None:
        return found
    # The greatest slope of the whole in each part, and half the range of that slope.
    if needed == copies.sum():
        others = copies - np.eye(len(parts), dtype=int)
        least, steepest = (
            np.array([np.prod(x ** row[:, None], 0) for row in others]) for x in (low, high)
        )
        bend = (steepest - least) / 2
    else:
        steepest, second = (
            at_least(each, high, copies) if each > 0 else np.ones(high.shape[1])
            for each in (needed - 1, needed - 2)
        )
        bend = second * np.maximum(copies @ (high - low) - (high - low), 0) / 2
        steepest = np.broadcast_to(steepest, high.shape)
    sds = copies[:, None] * np.array([x.sd for x in parts])
    first, last = (
        at_least(needed, np.array([x.expected[end] for x in parts]), copies) for end in (0, 1)
    )
    error = (bend * sds).sum(axis=0) + _ROUNDING * found.high
    blame = sum(n * slope * x.blame for n, slope, x in zip(copies, steepest, parts, strict=True))
    return found.having(
        first - error, last + error, (steepest * sds).sum(axis=0), np.asarray(blame)
    )
