"""The outer side of the search: what a bound cannot pass, at any value of the parameters.

A box of parameters is relaxed, so that each outcome may take its own worst value in it. The
engine's answer for that model holds for the whole box, whatever the question is.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TypeAlias

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import NothingFits, Reason, RunError
from imprel.backends.core.estimate import NOTHING, Estimate, Job
from imprel.backends.core.problem import Instance, ParameterValues, Problem, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.branching import Extreme, Ranges
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.backends.engines.base.independent import Independent
from imprel.backends.engines.base.landscape import Cube, by_parameters
from imprel.backends.reductions.search import Unknowns
from imprel.backends.structure.ceilings import if_impossible
from imprel.backends.structure.decomposition import Splitter
from imprel.backends.structure.likelihood import Likelihood
from imprel.backends.structure.parts import Part, Structure
from imprel.backends.structure.peaks import may_have_peaks, restless
from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.expressions.enclosure import Program

# The bound of a problem with these values of its parameters. Those of a copula may be missing.
Answer: TypeAlias = Callable[[Problem, ParameterValues, Job], Estimate]

ANYWHERE = (-math.inf, math.inf)
# Each box is answered roughly at first, and more closely if its own error stands in the way.
_PRECISIONS = {Side.UPPER: (0.1, 0.03), Side.LOWER: (0.25, 0.03)}
# Many boxes are answered and none may be too low, so each interval is taken this much wider.
_CAUTION = 1.5
# With more parameters than this in one part, a short spell of branching gains next to nothing.
_FEW = 4
# About the seconds that a batch of work takes, and one operation on one box; and how many times
# that if the box is sliced or bisected. They are counted and not timed, so that results repeat.
_OF_A_BATCH, _OF_AN_OPERATION, _IF_SLICED, _IF_BISECTED = 5e-4, 4e-9, 6, 60
# About the seconds that one box may take, unless that gives it too few calls to find a failure.
_MOST_FOR_A_BOX, _LEAST_CALLS = 2.0, 60_000
# The share of the time that is left which a rough answer may take.
_SHARE = 0.02


class _Halt(Reason):
    FINEST = "it is known as closely as was asked"


class Branching:
    """The boxes of one problem, for bounds that push its quantity towards one end."""

    def __init__(self, problem: Problem, end: End, job: Job, seconds: float) -> None:
        """Past the first box, it works for about so many `seconds` if a peak could hide."""
        self._unknowns, self._job = Unknowns.of(problem, end), job
        self._problems: dict[object, Problem] = {}
        problem, cube = self._unknowns.problem, self._unknowns.cube
        # A copula has no envelope. An argument of it only tilts a smooth density and so can hide
        # no narrow peak, and is searched within each box; but a formula for it could hide one.
        self._free = {i: x for i, x in cube.free.items() if i not in problem.copula_parameters}
        coupled = cube.free.keys() - self._free.keys()
        centre = problem.fixing(cube.values(cube.centre))
        arguments = (node for each in problem.dependences for node in each.copula.nodes)
        is_smooth = not (restless(problem, arguments, coupled) or may_have_peaks(centre, coupled))
        # A box of a black box would take more runs than its search, and prove nothing.
        self._is_bounded = problem.affords_checks and is_smooth
        self.is_complete = self._is_bounded and not coupled
        self.seconds = seconds if self._is_bounded and may_have_peaks(centre, self._free) else 0.0
        self._spent, self._precisions = 0.0, _PRECISIONS[Side.UPPER]

    @property
    def is_needed(self) -> bool:
        return bool(self._unknowns.cube.free)

    def enclosure(
        self, answer: Answer, side: Side, found: Estimate, limits: Ends = (0.0, 1.0)
    ) -> Enclosure:
        """Of a bound that a search has `found`, after the first box."""
        known = _Estimated(side, limits, None)
        known.narrow(*found.ci)
        problem, cube = self._unknowns.problem, self._unknowns.cube
        if not self._is_bounded:
            return _Estimated(side, limits, None)
        if not self._free:
            return known
        if len(self._free) > _FEW and found.value:
            self.seconds = 0.0
        centre = cube.values(cube.centre)
        return self._extreme(problem, cube, answer, centre, known, limits)

    def of_failure(
        self, answer: Answer, side: Side, found: Estimate, values: ParameterValues, split: Splitter
    ) -> Enclosure:
        """The same for a probability, whose parts may each take their own worst parameters."""
        problem, cube = self._unknowns.problem, self._unknowns.cube
        structure, self._precisions = Structure.of(problem, side), _PRECISIONS[side]
        is_plain = self.is_complete and not (structure.undefined or structure.left_out > NOTHING)
        if not (is_plain and (apart := by_parameters(structure.root, cube.held, split))):
            return self.enclosure(answer, side, found)
        values, held = self._unknowns.merging.merge(values), apart[1]
        whole = apart[0].grouped(lambda x: (x.shape.key, *map(held.get, x.shape.parameters)))

        def of_part(part: Part) -> Enclosure:
            own = Cube.of(part.problem, side.end, held)
            at = {**values, **own.held}
            point = _Estimated(side, (0.0, 1.0), partial(self._at, answer, part.problem, at, True))
            if own.free:
                return self._extreme(part.problem, own, answer, at, point, (0.0, 1.0))
            point.pinned = dict(own.held)
            with suppress(OutOfBudgetError):
                point.step()
            return point

        system = Independent(whole, list(map(of_part, whole.parts)))
        system.combine()
        return system

    def narrow(self, enclosure: Enclosure, is_done: Callable[[], bool]) -> None:
        with suppress(OutOfBudgetError):
            while not (enclosure.halt or is_done()):
                enclosure.step()

    def attained(self, enclosure: Enclosure) -> ParameterValues:
        """The best point of an enclosure, in the model's own parameters."""
        cube = self._unknowns.cube
        return self._unknowns.merging.restore({**cube.values(cube.centre), **enclosure.attained})

    def _extreme(
        self,
        problem: Problem,
        cube: Cube,
        answer: Answer,
        values: ParameterValues,
        start: Enclosure,
        limits: Ends,
    ) -> Enclosure:
        whole = {index: each.ends() for index, each in cube.free.items() if index in self._free}

        def enclose(ranges: Ranges) -> Enclosure:
            if all(low == high for low, high in ranges.values()):
                at = {**cube.held, **{index: low for index, (low, _) in ranges.items()}}
                estimate = partial(self._at, answer, problem, at, False)
            else:
                estimate = partial(self._over, answer, problem, cube, ranges, ranges is whole)
            return _Estimated(start.side, limits, estimate)

        point = {index: (values[index],) * 2 for index in whole}
        gains = partial(_gains, problem.fixing({**cube.values(cube.centre), **values}))
        found = Extreme(
            whole, enclose, start.side, limits=limits, start=(point, start), gains=gains
        )
        found.pinned = dict(cube.held)
        with suppress(OutOfBudgetError):
            found.step()
        return found

    def _at(
        self, answer: Answer, problem: Problem, values: ParameterValues, is_first: bool, level: int
    ) -> Estimate | None:
        job = self._stage(repr(sorted(values.items())), level, is_first)
        return self._answered(answer, problem, values, job) if job else None

    def _over(
        self,
        answer: Answer,
        problem: Problem,
        cube: Cube,
        ranges: Ranges,
        is_first: bool,
        level: int,
    ) -> Estimate | None:
        if not (job := self._stage(repr(sorted(ranges.items())), level, is_first)):
            return None
        # Branching narrows the parameters' ranges, but not those of the sets.
        is_direct = problem.range.is_direct(problem.fixing(cube.values(cube.centre)).wide)
        is_exact = level > 0 and not is_direct
        if (key := (problem, is_exact, *ranges.items())) not in self._problems:
            box = problem.in_model(problem.model.narrowed(ranges, relaxed=True))
            self._problems[key] = box if is_exact else box.variant(bisections=0)
        try:
            return self._answered(answer, self._problems[key], cube.held, job)
        except NothingFits:
            # To find no outcome that fits is no proof that the whole box has none.
            if _is_ruled_out(self._problems[key]):
                raise
            return None

    def _stage(self, label: str, level: int, is_first: bool) -> Job | None:
        """None past the finest level. Once the allowance is spent, the job has no room."""
        target = min(self._job.settings.target or DEFAULT_PRECISION, DEFAULT_PRECISION)
        if level > len(self._precisions):
            return None
        job = self._job.stage(f"{label} {level}", _SHARE * 4**level)
        # The share is of the time alone: a box needs as many calls as any other answer.
        job.budget.allowed = self._job.budget.room / 2
        if (level or not is_first) and self._spent >= self.seconds:
            job.budget.exhaust()
        return job.to_precision((*self._precisions, target)[level]).for_a_search()

    def _answered(
        self, answer: Answer, problem: Problem, values: ParameterValues, job: Job
    ) -> Estimate:
        own = _OF_AN_OPERATION * len(problem.model.graph.reachable([problem.quantity.node]))
        if not problem.bisections:
            own *= _IF_SLICED
        elif not problem.range.is_direct(problem.anywhere.wide):
            own *= _IF_BISECTED
        seconds = _MOST_FOR_A_BOX * (1 if self.seconds < math.inf else 4)
        job.budget.allowed = min(job.budget.allowed, max(seconds / own, _LEAST_CALLS))
        batches, calls = job.budget.spent
        try:
            return answer(problem, values, job)
        finally:
            after = job.budget.spent
            self._spent += _OF_A_BATCH * (after[0] - batches) + own * (after[1] - calls)


class _Estimated(Enclosure):
    """From an engine's answers at ever finer precision. It is as sure as their intervals are."""

    method = "an estimate"

    def __init__(
        self, side: Side, limits: Ends, estimate: Callable[[int], Estimate | None] | None
    ) -> None:
        super().__init__(side, limits)
        self._estimate = estimate
        self.halt = None if estimate else _Halt.FINEST

    def _step(self) -> None:
        assert self._estimate
        try:
            found = self._estimate(self.steps)
        except NothingFits:
            # The observations rule these values out, so they add nothing to the bound.
            self.low = self.high = self.low if self.side is Side.UPPER else self.high
            found = None
        except RunError:
            found = None
        self.halt = found.shortfall if found else _Halt.FINEST
        if found and not (found.shortfall and found.shortfall.unquantified):
            low, high = found.ci
            if found.sampled and not found.shortfall and math.isfinite(high - low):
                low, high = (found.value + _CAUTION * (x - found.value) for x in found.ci)
            self.narrow(low, high)
            if math.isinf(found.value):
                self.halt = _Halt.FINEST


def _is_ruled_out(problem: Problem) -> bool:
    """Whether the observations are proved impossible at all values of the parameters."""
    likelihood = Likelihood(problem.variant(relax=True))
    fitting = likelihood.part(likelihood.possible)
    return likelihood.peak == -math.inf or bool(if_impossible(fitting.anywhere, Side.UPPER))


def _gains(instance: Instance, ranges: Ranges) -> Mapping[int, float]:
    """The share by which fixing each parameter narrows the enclosures, at a few outcomes."""
    if len(ranges) < 2:
        return {}
    problem = instance.problem
    roots = [problem.quantity.node, *problem.model.observed]
    program = Program(problem.model.graph.nodes, problem.inputs, roots)
    normals = np.random.default_rng(0).standard_normal((problem.dimension, 8))

    def widths(ranges: Ranges) -> Floats:
        ends = program.enclose(instance.over(ranges).boxes(normals).sides)
        with np.errstate(invalid="ignore"):
            found = np.array([high - low + np.zeros(8) for low, high in ends])
        return np.nan_to_num(found, nan=1e300).clip(1e-300, 1e300)

    whole = widths(ranges)
    middles = {index: (low / 2 + high / 2,) * 2 for index, (low, high) in ranges.items()}
    return {
        index: float(np.mean(1 - np.minimum(widths({**ranges, index: middle}), whole) / whole))
        for index, middle in middles.items()
    }
