"""The `lp` backend: bounds over every distribution that fits the `moments` variables."""

from functools import partial

from imprel.backends.core.backend import Backend
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.settings import BISECTIONS, Question
from imprel.backends.definitions.sampling import CHOSEN
from imprel.backends.engines.moments.findings import Programs, find_bounds
from imprel.backends.engines.moments.fragility import FailureGoal, Goal, MeanGoal, moment_laws
from imprel.backends.engines.moments.pieces import take_apart
from imprel.backends.questions import cdf

# In one part. The atoms of all the others are enumerated, so the cost grows as a power of this.
_MOST_VARIABLES = 6
_GOALS: dict[Question, type[Goal]] = {"solve": FailureGoal, "mean": MeanGoal, "cdf": FailureGoal}


def _refusal(problem: Problem, question: Question) -> str | None:
    laws = moment_laws(problem)
    if not laws:
        return "it depends on no `moments` variable"
    if problem.externs:
        return "a fragility takes more runs than a black box can give"
    ranges = problem.model.argument_ranges({})
    for position, law in laws.items():
        name = problem.input_labels[position][0]
        if problem.variables[position] not in problem.axes:
            return f"`{name}` is in a copula, so its distribution cannot be chosen on its own"
        if missing := law.moments(ranges).unbounded_moment:
            return f"nothing limits the {missing} of `{name}`, so state it or a bounded support"
    if len(laws) > _MOST_VARIABLES:
        # Any value but zero stands for all, which may not keep a system's parts apart.
        event = problem.shifted(1, 1.0) if question == "cdf" else problem
        count = max(take_apart(_GOALS[question](event, side)).most_tangled for side in Side)
        if count > _MOST_VARIABLES:
            return f"{count} `moments` variables act together, and the most is {_MOST_VARIABLES}"
    return None


BACKEND = Backend(
    "lp",
    "Linear programs over the distributions of `moments` variables.",
    {
        "solve": partial(find_bounds, FailureGoal, CHOSEN["solve"]),
        "mean": partial(find_bounds, MeanGoal, CHOSEN["mean"]),
        "cdf": partial(cdf.band, partial(Programs, CHOSEN["solve"])),
    },
    options=(BISECTIONS,),
    takes=f"formulas with `moments` variables, up to {_MOST_VARIABLES} to a part, none in a copula",
    without=("relax", "workers"),
    refusal=_refusal,
)
