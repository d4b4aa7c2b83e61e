"""A law conditioned on a range."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges, DerivedLaw, ImpossibleError, Law, RandomSet
from imprel.compiler.laws.checks import require_defined, require_order, show
from imprel.compiler.laws.conditioned import Conditioned, conditioned_scores, is_near
from imprel.compiler.laws.counts import CountLaw
from imprel.compiler.laws.distributions import PreciseDistribution, clip_scores
from imprel.compiler.laws.envelopes import Hull
from imprel.compiler.laws.extremes import ExtremeLaw
from imprel.compiler.laws.families import FAMILIES, distribution
from imprel.compiler.laws.family import Arguments, Box, corners
from imprel.compiler.laws.family_law import FamilyLaw, is_point, pinned
from imprel.compiler.laws.mixtures import MixtureLaw
from imprel.compiler.laws.numerics import FARTHEST_SCORE, Numbers
from imprel.compiler.laws.pboxes import FreePBox, QuantilesLaw
from imprel.compiler.laws.searched import Extreme, SearchedEnvelope

# A range that starts beyond this score counts as empty: its own tail must fit before the clip.
_REACH = FARTHEST_SCORE / 10
_TRUNCATABLE = FamilyLaw | FreePBox | CountLaw | ExtremeLaw | MixtureLaw | QuantilesLaw


@dataclass(frozen=True)
class Truncated(DerivedLaw):
    law: Law
    lower: NodeId | None
    upper: NodeId | None

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return (*self.law.nodes, *(end for end in (self.lower, self.upper) if end is not None))

    @property
    def relaxes(self) -> bool:
        return self.law.relaxes

    def check(self, ranges: ArgumentRanges) -> None:
        for name, node in (("lower", self.lower), ("upper", self.upper)):
            if node is not None:
                require_defined(name, ranges(node), name)
        parent, lower, upper = self._flatten(ranges)
        if not isinstance(parent, _TRUNCATABLE):
            raise ImpossibleError(
                f"only a distribution or a pbox(...) can be truncated, not this {parent.kind} law",
                fix="narrow the law's own numbers, or write truncate(pbox(...), ...) "
                "to condition every CDF between its bounds",
            )
        self.law.check(ranges)
        argument = "lower" if self.upper is None else "upper"
        require_order(("lower", lower), ("upper", upper), argument, strict=True)
        if isinstance(parent, FamilyLaw):
            for corner in corners(parent.box(ranges)):
                member = _conditioned(parent.family, lower[1], upper[0], corner)
                levels = member.first, member.last
                _require_mass(member.parent, (lower[1], upper[0]), levels, member.is_resolved)
        else:
            box = parent.bind(ranges)
            first = _crossing(box, 1, lower[1], strict=True)[0]
            last = _crossing(box, 0, upper[0], strict=False)[0]
            _require_mass(box, (lower[1], upper[0]), (first, last), _resolves(box, first, last))

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        parent, lower, upper = self._flatten(ranges)
        if not isinstance(parent, FamilyLaw):
            whole = parent.bind(ranges)
            if isinstance(whole, PreciseDistribution) and is_point({"from": lower, "to": upper}):
                return Conditioned(whole, lower[0], upper[0])
            return ConditionedPBox(whole, lower, upper)
        box = parent.box(ranges)
        if is_point({**box, "from": lower, "to": upper}):
            return _conditioned(parent.family, lower[0], upper[0], next(corners(box)))
        return _envelope(parent.family, tuple(box.items()), lower, upper)

    def atoms(self, ranges: ArgumentRanges) -> list[float]:
        parent, lower, upper = self._flatten(ranges)
        return [] if self.has_density else [*parent.atoms(ranges), *lower, *upper]

    def shifts(self, ranges: ArgumentRanges) -> tuple[int | None, ...]:
        parent = self._flatten(ranges)[0]
        inner: tuple[int | None, ...] = (None,) * len(parent.nodes)
        if isinstance(parent, FamilyLaw):
            found = _shifts(parent.family, parent.box(ranges))
            inner = tuple(found.get(name) for name, _ in parent.arguments)
        return inner + (1,) * (len(self.nodes) - len(inner))

    def _flatten(self, ranges: ArgumentRanges) -> tuple[Law, Ends, Ends]:
        """The law under all truncations, and the ranges of the ends that they leave."""
        law: Law = self
        lower, upper = (-math.inf, -math.inf), (math.inf, math.inf)
        while isinstance(law, Truncated):
            if law.lower is not None:
                low, high = ranges(law.lower)
                lower = max(lower[0], low), max(lower[1], high)
            if law.upper is not None:
                low, high = ranges(law.upper)
                upper = min(upper[0], low), min(upper[1], high)
            law = law.law
        return law, lower, upper


def _require_mass(
    parent: RandomSet, kept: Ends, levels: tuple[Numbers, Numbers], resolved: bool
) -> None:
    if resolved and levels[0] < _REACH and levels[1] > -_REACH:
        return
    low, high = (0.0 if abs(end) < 1e-320 else end for end in parent.support())
    cause = "too little probability there to compute with"
    if kept[0] >= high or kept[1] <= low:
        cause = f"values only in [{show(low)}, {show(high)}]"
    raise ImpossibleError(
        f"nothing is left between {show(kept[0])} and {show(kept[1])}: the law has {cause}",
        fix="check lower= and upper=, and their units",
    )


def _resolves(box: RandomSet, first: float, last: float) -> bool:
    """A p-box has no density, so its cuts must tell apart the scores of a narrow range."""
    if not (first < last and is_near(last, first)):
        return first < last
    scores = first + (last - first) * (0.5 + 1e-5 * np.arange(8))
    return last - first > 1e-10 or all(np.all(np.diff(ends) > 0) for ends in box.cut(scores))


def _shifts(family: str, box: Box) -> dict[str, int]:
    return {} if "quantile" in box else FAMILIES[family].likelihood_ratio_shifts(box)


def _conditioned(family: str, lower: float, upper: float, arguments: Arguments) -> Conditioned:
    return Conditioned(distribution(family, arguments), lower, upper)


@lru_cache(maxsize=128)
def _envelope(
    family: str, items: tuple[tuple[str, Ends], ...], lower: Ends, upper: Ends
) -> RandomSet:
    box = dict(items)
    shifts = _shifts(family, box)
    low, high = pinned(box, shifts, -1), pinned(box, shifts, 1)
    # Raising either end of the range raises every quantile.
    build_low, build_high = (partial(_conditioned, family, lower[i], upper[i]) for i in (0, 1))
    if is_point(low):
        return Hull((build_low(next(corners(low))),), (build_high(next(corners(high))),))
    kept = (lower[0], upper[0]), (lower[1], upper[1])
    return SearchedEnvelope(Extreme(build_low, low, -1), Extreme(build_high, high, 1), family, kept)


class ConditionedPBox(RandomSet):
    """The envelope of all the CDFs in a p-box, each conditioned on the range.

    The conditioned CDF (F(x) - F(lower)) / (F(upper) - F(lower)) is greatest when F is as high as
    it can be at x and as low as it can be at both ends. So a cut's low end is the p-box's low
    end, at a level set by the p-box's high end, and vice versa.
    """

    score_error = Conditioned.score_error

    def __init__(self, box: RandomSet, lower: Ends, upper: Ends) -> None:
        self.box, self.lower, self.upper = box, lower, upper
        self.kept = [(lower[side], upper[side]) for side in (0, 1)]
        self.levels = [
            (
                _crossing(box, 1 - side, lower[side], strict=True)[side],
                _crossing(box, 1 - side, upper[side], strict=False)[side],
            )
            for side in (0, 1)
        ]
        if self._is_precise:
            # Of the close bounds on each crossing, the inner ones keep out the atoms beyond it.
            self.levels[0] = self.levels[1][0], self.levels[0][1]

    def cut(self, scores: Floats) -> Intervals:
        low = self._end(0, scores)
        return low, low if self._is_precise else self._end(1, scores)

    @cached_property
    def _is_precise(self) -> bool:
        low, high = self.box.cut(np.zeros(1))
        return low is high and self.kept[0] == self.kept[1]

    def with_parts(self, change: Callable[[RandomSet], RandomSet]) -> RandomSet:
        return ConditionedPBox(change(self.box), self.lower, self.upper)

    def _end(self, side: int, scores: Floats) -> Floats:
        with np.errstate(all="ignore"):
            inner = clip_scores(conditioned_scores(clip_scores(scores), *self.levels[side]))
        if self._is_precise:
            inner = np.clip(inner, *self.levels[0])
        return np.clip(self.box.cut(inner)[side], *self.kept[side])

    def support(self) -> Ends:
        low, high = self.box.support()
        return (
            float(np.clip(low, *self.kept[0])),
            float(np.clip(high, *self.kept[1])),
        )

    @property
    def proved(self) -> bool:
        return self.box.proved


def _crossing(box: RandomSet, side: int, value: float, *, strict: bool) -> Ends:
    """Close bounds on the score up to which one end of the cut is below, or at, the value."""
    if math.isinf(value):
        return value, value

    def count_below(scores: Floats) -> int:
        ends = box.cut(scores)[side]
        return int(np.count_nonzero(ends < value if strict else ends <= value))

    far = np.geomspace(39.0, FARTHEST_SCORE, 8)
    scores = np.concatenate([-far[::-1], np.linspace(-7.5, 7.5, 31), far])
    count = count_below(scores)
    if count in (0, len(scores)):
        return (math.inf, math.inf) if count else (-math.inf, -math.inf)
    # Floats are densest at zero, where a range may be narrower than any fixed step.
    for done in range(160):
        if done >= 8 and scores[count] - scores[count - 1] <= 1e-15 * abs(scores[count]):
            break
        scores = np.linspace(scores[count - 1], scores[count], 129)
        count = 1 + count_below(scores[1:-1])
    return float(scores[count - 1]), float(scores[count])
