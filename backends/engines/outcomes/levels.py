"""Both tails of a distribution, from the levels of subset simulation."""

import math
from collections.abc import Sequence

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import Doubt, Job
from imprel.backends.core.event import Event
from imprel.backends.core.query import SharedSample, side_of
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.landscape import Cube
from imprel.backends.engines.outcomes.empirical_cdf import EmpiricalCdf, Tail
from imprel.backends.engines.outcomes.prior import Prior
from imprel.backends.engines.subset.chains import ConditionalSampling
from imprel.backends.engines.subset.levels import LevelPlan, SubsetSimulation


def by_subset_levels(outcomes: Prior, job: Job, probabilities: Sequence[float]) -> SharedSample:
    problem, settings, budget = outcomes.problem, job.settings, job.budget
    deepest = min(min(probabilities), 1 - max(probabilities), 0.1)
    levels = math.ceil(-math.log10(deepest)) + 1
    wanted = settings.samples or min(
        round(4 / (settings.target or DEFAULT_PRECISION) ** 2), 200_000
    )
    size = max(int(min(wanted, budget.room / outcomes.calls_per_box / (4 * levels))), 50)
    plan = LevelPlan(size, goal=-math.inf, deepest=2 * deepest, patience=0)
    curves, undefined, shortfall = {}, 0.0, None if size >= wanted else budget.cause
    for end in End:
        fixed = Cube.of(problem, end).held
        tails = []
        for sign in (1, -1):
            side = side_of(end, -sign)
            event = Event(problem.shifted(sign, 0.0).fixing(fixed), side, budget, outcomes.accuracy)
            generator = job.stream.branch("tail", sign + 1).generator()
            try:
                run = SubsetSimulation(event, plan, ConditionalSampling(), generator).run()
            except OutOfBudgetError:
                raise outcomes.nothing_sampled(budget.cause) from None
            tails.append(Tail(run.generations, run.thresholds))
            outcomes.witness = outcomes.witness or event.witness
            undefined = max(undefined, run.doubt.undefined)
            shortfall = run.obstacle if isinstance(run.obstacle, Stop) else shortfall
        curves[end] = [(EmpiricalCdf(*tails), fixed)]
    method = f"subset simulation, {size:,} samples a level"
    shortfalls = [("the sampling did not finish", shortfall)] if shortfall else []
    doubt = Doubt(undefined, 0.0, outcomes.witness)
    return SharedSample(curves, method, shortfalls, doubt, has_levels=True)
