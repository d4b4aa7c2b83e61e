"""The `ipm` backend: its options, and the models that it refuses."""

from dataclasses import replace
from functools import partial

from imprel.backends.core.backend import Backend
from imprel.backends.core.errors import Refusal
from imprel.backends.core.estimate import Job
from imprel.backends.core.findings import Findings
from imprel.backends.core.grid import Grid
from imprel.backends.core.problem import Problem
from imprel.backends.core.result import Surrogate
from imprel.backends.core.runs import refuse_infinite
from imprel.backends.core.settings import BISECTIONS, Option, Question
from imprel.backends.definitions.engines import chosen, questions, refuse_unbounded
from imprel.backends.definitions.features import SAMPLED, without_runs
from imprel.backends.engines.transport.coupled import members_of
from imprel.backends.engines.transport.refinement import MOST_VARIABLES
from imprel.backends.questions.solvers import Counting
from imprel.backends.surrogates.ipm import questions as answers
from imprel.backends.surrogates.ipm.design import DEFAULT_DRAWS
from imprel.backends.surrogates.ipm.formula import substituted
from imprel.backends.surrogates.ipm.options import Approach, BasisKind, Loss
from imprel.backends.surrogates.ipm.responses import responses_of

# Fewer than usual: a predictor is a long formula, and few of its boxes need many.
_BISECTIONS = 200
_SAMPLED = questions(chosen, Counting)

OPTIONS = (
    Option(
        "approach",
        str,
        "Where the runs are made; by default, the tightest that the model allows.",
        choices=tuple(each.value for each in Approach),
    ),
    Option("published", bool, "Follow the approach as Sadeghi et al. published it.", False),
    Option(
        "degree", int, "The predictor's degree; by default, the best of 1 to 3.", least=0, most=12
    ),
    Option(
        "basis",
        str,
        "The predictor's terms.",
        BasisKind.POLYNOMIAL.value,
        choices=tuple(each.value for each in BasisKind),
    ),
    Option(
        "loss",
        str,
        "Where the predictor is made narrow: everywhere (plain), or near failure.",
        Loss.PLAIN.value,
        choices=tuple(each.value for each in Loss),
        solve_only=True,
    ),
    Option("discard", int, "How many outliers may be left outside.", 0, least=0, most=100),
    Option(
        "draws",
        int,
        f"Runs in each box with `focal`; by default, {DEFAULT_DRAWS}.",
        least=2,
        most=1000,
    ),
    Option("reliability", float, "Make as many runs as this reliability needs.", least=0, most=1),
    Option(
        "confidence",
        float,
        "The confidence with which the reliability is stated.",
        0.999,
        least=0.9,
        most=1,
    ),
    replace(BISECTIONS, default=_BISECTIONS),
)


def _refusal(problem: Problem, question: Question) -> str | None:
    if not problem.dimension:
        return "nothing in it is random, and the guarantee is about a share of random outcomes"
    responses = responses_of(problem)
    inner = {at for each in responses for at in each.positions}
    if problem.model.observations and refuse_unbounded(substituted(problem, responses)):
        return (
            "its guarantee needs a bound on the likelihood of the readings, whatever the response"
        )
    joined = max(len(members_of(each.problem)) for each in responses)
    if question == "mean" and joined > MOST_VARIABLES:
        most = MOST_VARIABLES
        return f"its mean depends on the copula of {joined} variables, and the most is {most}"
    return refuse_infinite(problem, inner)


def _core(question: Question, problem: Problem, job: Job, *grid: Grid) -> Findings:
    """It answers for a formula of predictors, by the method that `auto` takes for such a model."""
    backend = without_runs(problem, question)
    if problem.unknown and (reason := backend.why_not(problem, question)):
        raise Refusal(f"`ipm` cannot bound its predictor over every copula: {reason}", reason)
    found = (_SAMPLED if backend is SAMPLED else backend.methods)[question](problem, job, *grid)
    return replace(found, figures=(*found.figures, Surrogate("accepted")))


BACKEND = Backend(
    "ipm",
    "Interval predictor models: one batch of runs, for noisy or discontinuous limit states.",
    {
        "solve": partial(answers.solve, _core),
        "mean": partial(answers.mean, _core),
        "cdf": partial(answers.cdf, _core),
    },
    options=OPTIONS,
    refusal=_refusal,
    takes="formulas and black boxes with a random input",
    takes_any_copula=True,
)
