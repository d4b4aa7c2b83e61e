"""Chooses, from the structure of an event, the enclosures that make up its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from imprel.backends.core.problem import Problem, Side
from imprel.backends.engines.base.branching import Extreme, Ranges
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.backends.engines.base.independent import Independent
from imprel.backends.engines.base.landscape import Cube, by_parameters
from imprel.backends.engines.certified.enclosures.base import Race
from imprel.backends.engines.certified.enclosures.domain import Widened, WithUndefined
from imprel.backends.engines.certified.enclosures.formulation import Tables
from imprel.backends.engines.certified.enclosures.integral import Integral
from imprel.backends.engines.certified.enclosures.overlapping import Overlapping
from imprel.backends.engines.certified.enclosures.ratio import Ratio
from imprel.backends.engines.certified.formulas.inputs import Setting
from imprel.backends.structure.decomposition import Decomposition
from imprel.backends.structure.domain import strictly
from imprel.backends.structure.likelihood import Likelihood
from imprel.backends.structure.parts import Part
from imprel.backends.structure.systems import Logic, System
from imprel.backends.structure.undefined import has_doubtful_power, is_exact, undefined_system
from imprel.compiler.expressions.operations import Op

# In fewer dimensions than this, cells alone are quicker than modes and their pairs.
_DIMENSIONS_FOR_MODES = 3


def plan(problem: Problem, side: Side, tables: Tables) -> Enclosure:
    """No probability is computed yet."""
    if problem.model.observations:
        return _given_observations(problem, side, tables)
    logic, node, planner = Logic(problem), problem.quantity.node, _Planner(tables)
    undefined = undefined_system(logic, node)

    def enclosed(system: System, side: Side) -> Enclosure:
        part = Part(logic, system, problem, side).part(system)
        return planner.over_parameters(part, {})

    def with_domain(system: System) -> Enclosure:
        if undefined is None:
            return enclosed(system, side)
        defined = strictly(logic.builder, logic.builder.apply(Op.NEGATE, undefined.node))
        joints = {
            Side.UPPER: logic.combine([system, undefined], 1),
            Side.LOWER: logic.combine([system, System(defined)], 2),
        }
        # A term for such a power is right only for a positive base, so the rest stays in doubt.
        event = joints[side.opposite] if has_doubtful_power(logic, node) else system
        doubtful, exact = enclosed(undefined, Side.UPPER), is_exact(logic, node, undefined)
        return WithUndefined(enclosed(event, side), doubtful, enclosed(joints[side], side), exact)

    of_domain = logic.signs.left_out
    found = with_domain(logic.system(node))
    if not (left_out := logic.signs.left_out):
        return found
    return Widened(found, left_out, of_domain, lambda: with_domain(System(node)))


def _given_observations(problem: Problem, side: Side, tables: Tables) -> Enclosure:
    """Over a box of parameters, each part of the ratio may take its own worst values."""
    likelihood, (pinned, free) = Likelihood(problem), _pinned_and_free(problem, side, {})
    failing, safe = (likelihood.event(likelihood.outcome(each)) for each in (True, False))
    widening = likelihood.both(likelihood.outcome(side is Side.UPPER), likelihood.possible)

    def enclose(ranges: Ranges) -> Enclosure:
        def over(event: Problem, side: Side) -> Enclosure:
            return plan(event.in_model(event.model.narrowed({**pinned, **ranges})), side, tables)

        unweighed = partial(over, likelihood.part(widening), Side.UPPER)
        return Ratio(
            over(failing, side),
            over(safe, side.opposite),
            None if likelihood.log is None else unweighed,
            None if free or problem.sets else likelihood.not_found(),
        )

    found = Extreme(free, enclose, side) if free else enclose({})
    found.pinned = {index: low for index, (low, _) in pinned.items()}
    return found


def _pinned_and_free(problem: Problem, side: Side, fixed: Ranges) -> tuple[Ranges, Ranges]:
    """Of the parameters that are not fixed yet, those with a proved direction go to their end."""
    cube = Cube.of(problem, side.end, {index: low for index, (low, _) in fixed.items()})
    pinned = {index: (value, value) for index, value in cube.held.items() if index not in fixed}
    return pinned, {index: each.ends() for index, each in cube.free.items()}


@dataclass(frozen=True)
class _Planner:
    tables: Tables

    def over_parameters(self, part: Part, fixed: Ranges) -> Enclosure:
        """The parameters that are not pinned are branched on."""
        pinned, free = _pinned_and_free(part.problem, part.side, fixed)
        fixed = {**fixed, **pinned}
        if not free:
            found = self.at(part, fixed)
        elif apart := by_parameters(part, {index: low for index, (low, _) in fixed.items()}):
            pinned = {**pinned, **{i: (x, x) for i, x in apart[1].items() if i not in fixed}}
            found = self._independent(apart[0], {**fixed, **pinned}, self.over_parameters)
        else:
            found = Extreme(free, lambda ranges: self.at(part, {**fixed, **ranges}), part.side)
        found.pinned = {index: low for index, (low, _) in pinned.items()}
        return found

    def at(self, part: Part, ranges: Ranges) -> Enclosure:
        if split := part.split():
            return self._independent(Decomposition.of(split), ranges, self.at)
        integral = Integral(part, Setting(part.problem.model, ranges), self.tables)
        if not part.system.is_series or part.ties:
            return integral

        def by_modes() -> list[Enclosure]:
            if integral.dimension < _DIMENSIONS_FOR_MODES and not integral.halt:
                return []
            modes = [self.at(each, ranges) for each in part.children]
            return [Overlapping(modes, partial(self._pair, part, ranges), part.side)]

        return Race(integral, by_modes, self.tables.effort)

    def _pair(self, part: Part, ranges: Ranges, first: int, second: int) -> Enclosure | None:
        """Of two modes together. It is subtracted, so a relaxation must go the other way."""
        both = part.joined([part.children[first], part.children[second]], 2)
        if both.ties:
            return None
        if all(ranges[index][0] == ranges[index][1] for index in both.problem.searched):
            return self.at(both, ranges)
        return None if both.problem.sets else self.at(both.of_side(part.side.opposite), ranges)

    def _independent(
        self, whole: Decomposition, ranges: Ranges, enclose: Callable[[Part, Ranges], Enclosure]
    ) -> Enclosure:
        whole = whole.grouped(lambda x: (x.shape.key, *map(ranges.get, x.shape.parameters)))
        return Independent(whole, [enclose(each, ranges) for each in whole.parts])
