"""One bound over the distributions of some variables, with an outer bound for its far end."""

import math
from dataclasses import dataclass, replace

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import Estimate, Job, WorstCase
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Instance, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.moments.estimate import ROUNDING, ProgramBound, find_bound, with_atoms
from imprel.backends.engines.moments.fragility import FailureGoal, Goal
from imprel.backends.engines.moments.moments import Atoms
from imprel.backends.engines.moments.outer import OuterBound, outer_bound
from imprel.compiler.model import ModelIR

# A search that ends below this share of the outer bound may well have missed the failures.
_CREDIBLE = 1e-6


class _JointShortfall(Reason):
    NONE_FOUND = "the distributions that were found hardly fail, but the outer bound allows {:.2g}"


@dataclass(frozen=True, eq=False)
class WorstDistribution(WorstCase):
    """Of one variable, with the programs that chose it together with the others of its part."""

    bound: ProgramBound
    position: int
    # For several variables, and whether what was attained comes within the precision of it.
    outer: OuterBound | None
    is_closed: bool

    @property
    def atoms(self) -> Atoms | None:
        best = self.bound.search.best
        return best.choice[self.position] if best and self.bound.responses else None

    @property
    def is_searched(self) -> bool:
        return not self.is_closed

    @property
    def shown(self) -> object | None:
        atoms = self.atoms
        return atoms and {"atoms": atoms.points.tolist(), "masses": atoms.masses.tolist()}

    def pinned(self, model: ModelIR, variable: int) -> ModelIR:
        if self.atoms is None:
            raise OutOfBudgetError
        return with_atoms(model, variable, self.atoms)


@dataclass(frozen=True)
class Programs:
    # Estimates the bound once nothing is left to choose.
    plain: Engine

    def bound(self, goal: Goal, instance: Instance, job: Job) -> Estimate:
        is_joint, outer, is_closed = len(goal.laws) > 1, None, True
        bound = find_bound(
            goal, instance, job.stage("attained", 0.8) if is_joint else job, self.plain
        )
        if is_joint:
            bound, outer, is_closed = self._with_outer(bound, job.stage("outer"))
        cases = {
            goal.problem.variables[at]: WorstDistribution(bound, at, outer, is_closed)
            for at in goal.laws
        }
        found = goal.in_gain(bound.estimate)
        return replace(found, method=_method(bound), sampled=bool(goal.axes), worst_cases=cases)

    def _with_outer(self, bound: ProgramBound, job: Job) -> tuple[ProgramBound, OuterBound, bool]:
        goal, found = bound.search.goal, bound.estimate
        failure, most = isinstance(goal, FailureGoal), goal.limits[1]
        reached = min(found.value, bound.primal) if found.shortfall else found.value
        slack = (job.settings.target or DEFAULT_PRECISION) * max(
            abs(reached), goal.scale
        ) + ROUNDING
        enough = reached + slack if math.isfinite(reached) else reached
        sure, fixed = min(found.ci[0], reached - slack), bound.search.instance.fixed
        outer = outer_bound(goal, fixed, sure, enough, self.plain, job)
        far = min(max(outer.gain, found.ci[1] if goal.axes else reached), most)
        if not bound.responses or bound.search.stop:
            far = max(outer.gain, reached)
        shortfall, value = found.shortfall, min(found.value, far)
        if failure and goal.side is Side.UPPER and value < _CREDIBLE * far and far > ROUNDING:
            shortfall = shortfall or _JointShortfall.NONE_FOUND.given(far)
        found = replace(found, value=value, ci=(min(found.ci[0], value), far), shortfall=shortfall)
        bound = replace(bound, estimate=found, dual=max(outer.gain, bound.primal))
        return bound, outer, outer.gain <= enough


def _method(bound: ProgramBound) -> str:
    search, goal = bound.search, bound.search.goal
    if not bound.responses:
        return "the one that holds when nothing is known"
    if bound.primal == math.inf and not bound.estimate.doubt.undefined:
        return "infinite, since the moments cannot hold the quantity's growth in check"
    names = name_some([goal.problem.input_labels[at][0] for at in goal.laws])
    how = f"linear programs over the distribution of {names}, at {bound.nodes:,} points"
    if not goal.axes:
        return how
    kind = "importance samples" if search.sampler.is_shifted else "Sobol points"
    return f"{how}, with {search.samples:,} {kind} of the other variables; then a fresh estimate"
