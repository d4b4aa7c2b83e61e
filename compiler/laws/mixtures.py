"""A mixture of laws, as the p-box of all the mixtures that its parts and weights allow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges, ImpossibleError, Law, RandomSet
from imprel.compiler.laws.checks import describe, require_finite, show
from imprel.compiler.laws.distributions import PreciseDistribution, clip_scores
from imprel.compiler.laws.numerics import UNDERFLOW_SCORE, Numbers, halfway, score_of_log_tails
from imprel.compiler.laws.random_sets import SUM_TOLERANCE, IntervalLaw, Steps

# The scores of each part at which the mixture is tabulated, to start its inverse from.
_KNOTS = np.concatenate(
    [-np.geomspace(1e5, 40, 8), np.linspace(-39, -9.25, 120), np.linspace(-9, 0, 145)]
)
_KNOTS = np.concatenate([_KNOTS, -_KNOTS[-2::-1]])
# The inverse stops within this of its score, times 1 + |score|.
_TOLERANCE = 1e-12


@dataclass(frozen=True)
class MixtureLaw(Law):
    parts: tuple[Law, ...]
    weights: tuple[NodeId, ...]

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return (*(node for part in self.parts for node in part.nodes), *self.weights)

    @property
    def kind(self) -> str:
        return "precise" if self.precise else "free p-box"

    @property
    def precise(self) -> bool:
        return all(part.precise for part in self.parts)

    @property
    def has_density(self) -> bool:
        return all(part.has_density for part in self.parts)

    @property
    def relaxes(self) -> bool:
        return any(part.relaxes for part in self.parts)

    def check(self, ranges: ArgumentRanges) -> None:
        for part in self.parts:
            part.check(ranges)
        for number, node in enumerate(self.weights, 1):
            require_finite(f"weight {number}", ends := ranges(node), None)
            if ends[0] < -SUM_TOLERANCE or ends[1] > 1 + SUM_TOLERANCE:
                raise ImpossibleError(
                    f"weight {number} must be from 0 to 1, but it {describe(ends)}"
                )

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        pairs = [(part, ranges(node)) for part, node in zip(self.parts, self.weights, strict=True)]
        pairs = [(part, ends) for part, ends in pairs if ends[1] > 0]
        parts = tuple(part.bind_pbox(ranges) for part, _ in pairs)
        if len(parts) == 1:
            return parts[0]
        least, most = np.clip([ends for _, ends in pairs], 0, 1).T
        smooth = tuple(part.has_density for part, _ in pairs)
        mixed = _Mixed(parts, least, most, smooth)
        if all(part.is_staircase for part in parts):
            return Steps(mixed.staircase(0), mixed.staircase(1))
        if (least == most).all() and all(isinstance(each, PreciseDistribution) for each in parts):
            return _MixedDistribution(mixed)
        return mixed

    def atoms(self, ranges: ArgumentRanges) -> list[float]:
        return [atom for part in self.parts for atom in part.atoms(ranges)]

    def shifts(self, ranges: ArgumentRanges) -> tuple[int | None, ...]:
        inner = (shift for part in self.parts for shift in part.shifts(ranges))
        return (*inner, *[None] * len(self.weights))


def constant_part(value: NodeId) -> Law:
    return IntervalLaw(value, value)


def on_sum(total: float) -> ImpossibleError:
    return ImpossibleError(
        f"the weights must sum to 1, but they sum to {show(total)}",
        fix="write fractions exactly, as in 1/3, and for a parameter `p` write `1 - p` beside it",
    )


def _probes(part: RandomSet) -> Floats:
    """Rising scores: the knots, and either side of each jump that the part lists."""
    steps = part.steps()
    return np.sort(np.concatenate([steps, np.nextafter(steps, np.inf), _KNOTS]))


def _values_taken(part: RandomSet, end: int) -> Floats:
    """By one end of a staircase. A `ks` band lists no jumps, so they are found by halving."""
    scores = _probes(part)
    found = [part.cut(scores)[end]]
    # Stretches of scores, and the values at their ends.
    low, high, first, last = scores[:-1], scores[1:], found[0][:-1], found[0][1:]
    while True:
        open_ = (first < last) & (np.nextafter(low, np.inf) < high)
        open_ &= (low > -UNDERFLOW_SCORE) & (high < UNDERFLOW_SCORE)
        if not open_.any():
            return np.concatenate(found)
        middle = halfway(low[open_], high[open_])
        values = part.cut(middle)[end]
        found.append(values[(first[open_] < values) & (values < last[open_])])
        low, high = np.append(low[open_], middle), np.append(middle, high[open_])
        first, last = np.append(first[open_], values), np.append(values, last[open_])


@dataclass(frozen=True, eq=False)
class _Mixed(RandomSet):
    parts: tuple[RandomSet, ...]
    # The range of each weight. They sum to 1.
    least: Floats
    most: Floats
    # Which parts have no atom.
    smooth: tuple[bool, ...]

    def scores_of(self, values: Floats, end: int) -> Floats:
        scores = np.array([part.scores_of(values, end) for part in self.parts])
        with np.errstate(all="ignore"):
            logs = np.log(self._weights(scores, end))
            below, above = (
                np.logaddexp.reduce(logs + special.log_ndtr(sign * scores), axis=0)
                for sign in (1, -1)
            )
            return score_of_log_tails(below, above)

    def _weights(self, scores: Floats, end: int) -> Floats:
        """What is left over the least weights goes first to the parts that lie furthest out."""
        shape = (-1, *[1] * (scores.ndim - 1))
        if (self.least == self.most).all():
            return np.asarray(self.least / self.least.sum()).reshape(shape)
        order = np.argsort(scores if end else -scores, axis=0, kind="stable")
        room = (self.most - self.least)[order]
        before = np.cumsum(room, axis=0) - room
        # The sum of the others is rounded, which must not take a tiny weight's room.
        spare = 1 - self.least.sum() + 4 * np.finfo(float).eps
        extra = np.empty(scores.shape)
        np.put_along_axis(extra, order, np.clip(spare - before, 0, room), axis=0)
        return np.asarray(self.least.reshape(shape) + extra)

    def _atoms(self, end: int) -> Floats:
        rough = (part for part, smooth in zip(self.parts, self.smooth, strict=True) if not smooth)
        found = [np.zeros(0)]
        for part in rough:
            distinct, counts = np.unique(part.cut(_probes(part))[end], return_counts=True)
            found.append(distinct if part.is_staircase else distinct[counts > 1])
        return np.unique(np.concatenate(found))

    def staircase(self, end: int) -> tuple[Floats, Floats]:
        """The jumps and the values of one end, if every part is a staircase."""
        values = np.unique(np.concatenate([_values_taken(part, end) for part in self.parts]))
        steps = np.maximum.accumulate(self.scores_of(values, end))
        # A weight that may be zero leaves a value with no probability at one end.
        kept = steps > np.append(-np.inf, steps[:-1])
        return steps[kept][:-1], values[kept]

    @cached_property
    def _tables(self) -> list[tuple[Floats, Floats]]:
        """For each end, rising values and their scores. An atom has the float before it too."""
        tables = []
        for end in range(2 - self._is_precise):
            atoms = self._atoms(end)
            values = [
                atoms,
                np.nextafter(atoms, -np.inf),
                *(x.cut(_KNOTS)[end] for x in self.parts),
            ]
            knots = np.unique(np.concatenate(values))
            tables.append((knots, np.maximum.accumulate(self.scores_of(knots, end))))
        return tables

    @cached_property
    def _is_precise(self) -> bool:
        cuts = (part.cut(np.zeros(1)) for part in self.parts)
        return bool((self.least == self.most).all()) and all(low is high for low, high in cuts)

    def cut(self, scores: Floats) -> Intervals:
        low = self._end(scores, 0)
        return low, low if self._is_precise else self._end(scores, 1)

    def _end(self, scores: Floats, end: int) -> Floats:
        """The least value whose score reaches each of these, by secants inside a bracket."""
        knots, levels = self._tables[end]
        wanted = clip_scores(np.ravel(scores))
        at = np.minimum(np.searchsorted(levels, wanted), len(knots) - 1)
        found = knots[at]
        with np.errstate(all="ignore"):
            adjacent = np.append(True, np.nextafter(knots[:-1], np.inf) >= knots[1:])
            open_ = np.flatnonzero(~adjacent[at] & (levels[at] > wanted))
            low, high, wanted = knots[at[open_] - 1], found[open_], wanted[open_]
            newest = low, levels[at[open_] - 1] - wanted
            older = high, levels[at[open_]] - wanted
            for turn in range(200):
                if not len(open_):
                    break
                trial = newest[0] - newest[1] * ((newest[0] - older[0]) / (newest[1] - older[1]))
                # Secants crawl over a flat stretch, so from the sixth on every other step halves.
                usable = (low < trial) & (trial < high) & (turn < 5 or turn % 2 == 0)
                if not usable.all():
                    trial[~usable] = halfway(low[~usable], high[~usable])
                miss = self.scores_of(trial, end) - wanted
                low, high = np.where(miss < 0, trial, low), np.where(miss < 0, high, trial)
                close = np.abs(miss) <= _TOLERANCE * (1 + np.abs(wanted))
                found[open_] = np.where(close, trial, high)
                going = np.flatnonzero(~close & (np.nextafter(low, np.inf) < high))
                older, newest = (newest[0][going], newest[1][going]), (trial[going], miss[going])
                open_, low, high, wanted = open_[going], low[going], high[going], wanted[going]
        return found.reshape(np.shape(scores))

    def support(self) -> Ends:
        ends = [part.support() for part in self.parts]
        return min(low for low, _ in ends), max(high for _, high in ends)

    @property
    def proved(self) -> bool:
        return all(part.proved for part in self.parts)

    @property
    def score_error(self) -> float:
        """A part's error counts at its own score, which may be further out than the mixture's."""
        return 100 * max(_TOLERANCE, *(part.score_error for part in self.parts))

    @cached_property
    def _steps(self) -> Floats:
        found = []
        for end, (knots, levels) in enumerate(self._tables):
            at = np.searchsorted(knots, self._atoms(end))
            found += [levels[at], levels[np.maximum(at - 1, 0)]]
        steps = np.unique(np.concatenate(found))
        return steps[np.isfinite(steps)]

    def steps(self) -> Floats:
        return self._steps

    def with_parts(self, change: Callable[[RandomSet], RandomSet]) -> RandomSet:
        parts = tuple(map(change, self.parts))
        same = (new is old for new, old in zip(parts, self.parts, strict=True))
        smooth = tuple(x and kept for x, kept in zip(self.smooth, same, strict=True))
        return replace(self, parts=parts, smooth=smooth)


@dataclass(frozen=True)
class _MixedDistribution(PreciseDistribution):
    mixed: _Mixed

    @property
    def _members(self) -> Sequence[PreciseDistribution]:
        return [each for each in self.mixed.parts if isinstance(each, PreciseDistribution)]

    @property
    def score_error(self) -> float:
        return self.mixed.score_error

    def ends(self) -> tuple[Numbers, Numbers]:
        lows, highs = zip(*(each.ends() for each in self._members), strict=True)
        return min(lows), max(highs)

    def _quantile(self, scores: Floats) -> Floats:
        return self.mixed.cut(scores)[0]

    def _score(self, values: Floats) -> Floats:
        return self.mixed.scores_of(values, 0)

    def _log_density(self, values: Floats) -> Floats:
        pairs = zip(self.mixed.least, self._members, strict=True)
        return np.asarray(
            np.logaddexp.reduce([np.log(w) + x.log_density(values) for w, x in pairs])
        )
