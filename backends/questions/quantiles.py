"""The extremes of a quantile: on a plain sample in the body, and as a root in a far tail.

The root is that of the probability beyond a value, which is estimated as that of failure is, and
so finds whatever `solve` finds.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Reason, Shortfall, Stop
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.grid import BODY
from imprel.backends.core.problem import Instance, ParameterValues, Problem, Side
from imprel.backends.core.result import Bound, value_bound
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.backends.questions.empirical_cdf import EmpiricalCdf
from imprel.backends.questions.values import INFINITE, Values, beyond, side_of
from imprel.backends.sampling.choice import estimate_side
from imprel.backends.sampling.search.extremes import (
    Cube,
    Landscape,
    Optimum,
    SearchTrouble,
    Unknowns,
    extreme,
)
from imprel.backends.sampling.search.optimum import find_optimum
from imprel.compiler.arrays import Floats

# Interpolation in the reliability index needs a few steps, and halving at a jump about twenty.
_MOST_STEPS = 60
# Each search moves the root, and a search at the new root seldom finds better parameter values.
_MOST_SEARCHES = 4
# At a jump, the bracket closes to this share of the distance from the median.
_NARROW = 1e-5
# The precision of a chance while the root is still far, or hardly moves with it.
_ROUGH = 0.04
# With more free parameters than this, the search for each row of a table is made on fewer points.
_FEW_PARAMETERS = 4


class _RootTrouble(Reason):
    OPEN = "the probabilities near it could not be told from the one asked for"


def extreme_quantiles(
    problem: Problem, end: End, probabilities: Sequence[float], job: Job
) -> list[Optimum]:
    """The parameter values that push each quantile of the body to `end`."""
    unknowns = Unknowns.of(problem, end)
    if not unknowns.cube.free:
        return [unknowns.restored(Optimum(unknowns.cube.held))]
    values = Values(unknowns.problem, job.stream)
    few = len(unknowns.cube.free) <= _FEW_PARAMETERS
    size = int(
        np.clip(job.budget.room / values.centre.calls_per_box / 4000, 32, 8192 if few else 2048)
    )
    normals = to_normal(ShiftedSobol(problem.dimension, 1, job.stream.generator()).next(size))
    places = np.unique((np.union1d(probabilities, BODY[::2]).clip(0.01, 0.99) * size).astype(int))

    @cache
    def quantiles(fixed: tuple[float, ...]) -> Floats:
        found = values.at(unknowns.problem.at(fixed), normals, end, job.budget)
        return np.sort(found.enclosing)[places]

    def loss(quantile: float) -> float:
        finite = (own := quantiles(values.centre.values))[np.isfinite(own)]
        return end * quantile / ((float(np.ptp(finite)) if finite.size else 0.0) or 1.0)

    found: list[Optimum] = []
    for row in range(len(places)):
        landscape = _SampleQuantile(
            unknowns.problem, quantiles, row, [e.values for e in found[-1:]]
        )
        landscape.scan_density, landscape.noise = (32, 0.0) if few else (2, 1e-3)
        found.append(extreme(landscape, unknowns.cube, loss, job))
    return [unknowns.restored(each) for each in found]


@dataclass
class _SampleQuantile(Landscape):
    """One row of a table of quantiles. All rows share the same evaluations."""

    problem: Problem
    quantiles: Callable[[tuple[float, ...]], Floats]
    row: int
    # The extreme of the row before, which is often this one's too.
    before: list[ParameterValues]

    def hints(self, cube: Cube) -> list[ParameterValues]:
        return self.before

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        searched = self.problem.searched
        return lambda values: float(self.quantiles(tuple(values[at] for at in searched))[self.row])


@dataclass(frozen=True)
class _FarTail:
    """One tail of one end of the boxes. Heights are values times `outward`, so it is the upper."""

    problem: Problem
    end: End
    outward: int

    def event(self, height: float) -> Problem:
        return beyond(self.problem, self.outward * height, self.outward)

    def chance(self, height: float, values: ParameterValues, job: Job) -> Estimate:
        return estimate_side(
            self.event(height).fixing(values), side_of(self.end, self.outward), job
        )


@dataclass(frozen=True)
class Root:
    bound: Bound
    shortfall: Shortfall | None
    searched: frozenset[int]
    _tail: _FarTail
    _values: ParameterValues

    @property
    def outward(self) -> int:
        return self._tail.outward

    def chance_beyond(self, value: float, job: Job) -> Estimate:
        return self._tail.chance(self.outward * value, self._values, job)


def far_quantile(
    curve: EmpiricalCdf, instance: Instance, probability: float, end: End, job: Job
) -> Root | None:
    """From a first guess. None if that is infinite, or comes from levels and proves right."""
    problem, outward = instance.problem, 1 if probability > 0.5 else -1
    tail, chance = _FarTail(problem, end, outward), min(probability, 1 - probability)
    median, guess = (outward * curve.quantile(each).value for each in (0.5, probability))
    if not math.isfinite(guess - median):
        return None
    job = job.to_precision(job.settings.target or DEFAULT_PRECISION)
    values: ParameterValues = instance.fixed
    if curve.has_levels and _holds(tail, curve.quantile(probability), chance, values, job):
        return None
    side, optimum = side_of(end, outward), Optimum(values)
    for round_ in range(_MOST_SEARCHES + 1):
        bracket = _Bracket(tail, values, chance, median)
        guess = bracket.close(guess, job.stage(f"root {round_}", 0.5 if problem.searched else 1.0))
        if bracket.stop or not problem.searched or not math.isfinite(guess):
            break
        if round_ == _MOST_SEARCHES:
            optimum = replace(optimum, slack=math.inf, shortfall=SearchTrouble.UNSETTLED)
            break
        # At a jump of the CDF, only the side of it that could move the root shows a gain.
        edge = bracket.outer if side is Side.UPPER else bracket.inner
        edge = edge if math.isfinite(edge) else guess
        optimum = find_optimum(tail.event(edge), side, job.stage(f"search {round_}", 0.6))
        if (
            optimum.shortfall
            or problem.fixing(optimum.values).values == problem.fixing(values).values
        ):
            break
        there = tail.chance(edge, optimum.values, job.stage(f"there {round_}", 0.3))
        if side.end * (there.value - chance) <= 0:
            break
        values = optimum.values
    ends = [bracket.inner, bracket.outer]
    gain = math.inf if math.isinf(optimum.slack) else 2 * optimum.slack * bracket.per_share
    ends[side is Side.UPPER] += side.end * gain
    low, high = sorted(outward * each for each in ends)
    bound = value_bound(outward * guess, (low, high), problem.named(values))
    return Root(bound, bracket.shortfall or optimum.shortfall, optimum.searched, tail, values)


def _holds(tail: _FarTail, guess: Bound, chance: float, values: ParameterValues, job: Job) -> bool:
    """Levels can lead away from a region, and their quantile then lies too near the body."""
    outer = tail.outward * guess.ci[tail.outward > 0]
    check = job.stage("check", 0.3).to_precision(0.05)
    return math.isfinite(outer) and tail.chance(outer, values, check).ci[0] <= chance


class _Bracket:
    """Closes in on the height beyond which lies a given chance."""

    def __init__(
        self, tail: _FarTail, values: ParameterValues, chance: float, median: float
    ) -> None:
        self._tail = tail
        self._values = values
        self._chance = chance
        self._median = median
        self._seen: dict[float, Estimate] = {}
        self.stop: Stop | None = None
        self.shortfall: Shortfall | None = _RootTrouble.OPEN

    @property
    def inner(self) -> float:
        """The furthest height that is known to lie before the root."""
        return max(
            (at for at, e in self._seen.items() if e.ci[0] > self._chance), default=-math.inf
        )

    @property
    def outer(self) -> float:
        return min((at for at, e in self._seen.items() if e.ci[1] < self._chance), default=math.inf)

    @property
    def per_share(self) -> float:
        """How far the root moves for a relative change in the chance."""
        if not math.isfinite(width := self.outer - self.inner):
            return 0.0
        ratio = self._seen[self.outer].value / self._seen[self.inner].value
        return width / max(-math.log(max(ratio, 1e-3)), 1e-3)

    def close(self, start: float, job: Job) -> float:
        height = start
        for step in range(_MOST_STEPS):
            target = self._precision(job.settings.target or DEFAULT_PRECISION)
            stage = job.stage(str(step), 0.5).to_precision(target)
            found = self._tail.chance(height, self._values, stage)
            if found.is_informed:
                self._seen[height] = found
            if isinstance(found.shortfall, Stop):
                self.stop = self.shortfall = found.shortfall
                break
            # The ends of the bracket aim a few errors to either side of the chance.
            target = self._precision(job.settings.target or DEFAULT_PRECISION)
            errors = [each.relative_error for each in self._seen.values() if self._is_near(each)]
            gap = 1 + 4 * min(max(errors[-1], target / 4) if errors else target, 0.25)
            inner, outer = (self._seen.get(each) for each in (self.inner, self.outer))
            reach = (1 + 4 * target) ** 2 if gap < 1 + 4 * target else gap**2
            open_inside = not inner or inner.value > self._chance * reach
            open_outside = not outer or outer.value < self._chance / reach
            narrow = self.outer - self.inner <= _NARROW * abs(height - self._median) + 4 * math.ulp(
                height
            )
            if narrow or not (open_inside or open_outside):
                troubles = (
                    each.shortfall for each in (inner, outer) if each and self._is_near(each)
                )
                self.shortfall = next(filter(None, troubles), None)
                break
            inward = open_inside and (step % 2 == 0 or not open_outside)
            height = self._aim(
                self._chance * gap ** (1 if inward else -1), halve=step > 5 and step % 3 != 0
            )
            if height in self._seen or abs(height) > INFINITE:
                break
        return self._aim(self._chance, halve=False, final=True) if self._seen else start

    def _precision(self, target: float) -> float:
        """Of a chance. The target is for the root, as a share of its distance from the median."""
        if not self.per_share:
            return max(_ROUGH, target)
        distance = min(abs(self.inner - self._median), abs(self.outer - self._median))
        return min(max(target * distance / self.per_share / 4, target), max(_ROUGH, target))

    def _is_near(self, found: Estimate) -> bool:
        return self._chance / 2 < found.value < 2 * self._chance

    def _aim(self, chance: float, halve: bool, final: bool = False) -> float:
        """Where that chance is expected, by a straight line in the reliability index."""
        indices = {at: -float(special.ndtri(each.value)) for at, each in self._seen.items()}
        wanted = -float(special.ndtri(chance))
        before = max((at for at, index in indices.items() if index < wanted), default=None)
        after = min((at for at, index in indices.items() if index >= wanted), default=None)
        if before is None or after is None:
            return self._further(indices, wanted, final)
        first, last = indices[before], indices[after]
        # Far from the median a heavy tail is a straight line in the logarithm of the height.
        scale = abs(before - self._median) or abs(after - before) * 1e-3
        ends = np.arcsinh((np.array([before, after]) - self._median) / scale)
        share = (
            0.5 if halve or not math.isfinite(last - first) else (wanted - first) / (last - first)
        )
        if final and not math.isfinite(last - first):
            return after if self._tail.outward > 0 else before
        return self._median + scale * math.sinh(ends[0] + share * (ends[1] - ends[0]))

    def _further(self, indices: Mapping[float, float], wanted: float, final: bool) -> float:
        """Beyond all heights so far, each time by a longer stride."""
        outward = max(indices.values()) < wanted
        last = max(indices) if outward else min(indices)
        if final:
            return last
        distance = abs(last - self._median) or max(abs(last) * 1e-3, 1e-30)
        ratio = abs(wanted / indices[last] - 1) if 0 < indices[last] < math.inf else 0.5
        stride = distance * ratio * (1.2 * 2.0 ** ((len(indices) - 1) ** 2))
        return last + (stride if outward else -stride)
