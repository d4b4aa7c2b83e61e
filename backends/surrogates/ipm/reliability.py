"""What a result says of its predictor and of the guarantee."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

from imprel.backends.core import caveats
from imprel.backends.core.budget import Budget
from imprel.backends.core.findings import Findings
from imprel.backends.core.result import Figures
from imprel.backends.surrogates.ipm.options import Approach
from imprel.backends.surrogates.ipm.proposal import CORNERS_CHECKED
from imprel.backends.surrogates.ipm.training import TrainedModel

Found = TypeVar("Found", bound=Findings)

# Even enough to plot the curve, and then by decades into the tail.
_CURVE_RISKS = (0.99, 0.9, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 1e-3, 1e-4, 1e-6, 1e-9)
_APPROACHES = {
    Approach.INDEPENDENT: "one at a random place in each box",
    Approach.FOCAL: "several in each box",
    Approach.REWEIGHT: "at points drawn from a mixture of the model's distributions",
}


@dataclass(frozen=True)
class _Shape:
    approach: str
    basis: str
    degree: int
    loss: str
    responses: int
    pilot: int


@dataclass(frozen=True)
class _Reliability:
    level: float
    confidence: float
    a_priori: float | None
    wait_and_judge: float
    at_bounds: float
    epistemic: float | None
    points: int
    variables: int
    support_constraints: int
    discarded: int
    unknown: int


@dataclass(frozen=True)
class _ReliabilityCurve:
    reliability: list[float]
    confidence: list[float]


@dataclass(frozen=True)
class _PredictorFigures(Figures):
    predictor: _Shape
    reliability: _Reliability
    reliability_curve: _ReliabilityCurve


def with_reliability(
    answer: Found, trained: TrainedModel, budget: Budget, sentences: list[str], warnings: list[str]
) -> Found:
    """Add the predictor's figures, method and warnings to an answer found on it."""
    plan, options, guarantee = trained.plan, trained.plan.options, trained.guarantee
    if guarantee.unknown:
        warnings = [
            f"`{plan.problem.quantity.name}` has no finite value at {guarantee.unknown:,} of the "
            f"{guarantee.points:,} training points; such outcomes widen both bounds and count "
            "against the reliability",
            *warnings,
        ]
    choices = (plan.approach.value, options.basis.value, trained.degree, options.loss.value)
    shape = _Shape(*choices, len(plan.samplers), plan.pilot)
    levels = [1 - guarantee.violation(risk) for risk in _CURVE_RISKS]
    curve = _ReliabilityCurve(levels, [1 - risk for risk in _CURVE_RISKS])
    return replace(
        answer,
        method=[
            *_on_predictor(trained, budget),
            *_on_guarantee(trained),
            *sentences,
            *answer.method,
        ],
        warnings=[*warnings, *answer.warnings],
        figures=(_PredictorFigures(shape, _reliability(trained), curve),),
        proved=False,
        # The predictor's range involves no search, so only the envelopes are listed.
        searched=caveats.on_envelopes(trained.surrogate.searched_envelopes),
    )


def on_violation(trained: TrainedModel, name: str, probability: float) -> list[str]:
    miss = trained.violation_at_bounds
    if miss >= 1:
        remedy = "raise `samples` or lower `degree`"
        if any(each.undirected for each in trained.plan.samplers):
            remedy = (
                "raise `samples`, lower `degree`, or declare a black box `increasing` or "
                "`decreasing`"
            )
        return [
            "the guarantee says nothing of these bounds, which may be too narrow: too few runs "
            f"were made where the extremes may lie; {remedy}"
        ]
    if miss <= probability:
        return []
    return [
        f"the chance of falling outside the predictor may be {miss:.2g}, which is more than "
        f"{name}; so that figure rests on the predictor's shape, and not on its guarantee"
    ]


def _reliability(trained: TrainedModel) -> _Reliability:
    guarantee, plan = trained.guarantee, trained.plan
    a_priori = guarantee.a_priori(plan.options.risk)
    return _Reliability(
        level=1 - trained.violation,
        confidence=plan.options.confidence,
        a_priori=None if a_priori is None else 1 - a_priori,
        wait_and_judge=1 - guarantee.wait_and_judge(plan.options.risk),
        at_bounds=1 - trained.violation_at_bounds,
        epistemic=_epistemic(trained) if plan.approach is Approach.FOCAL else None,
        points=guarantee.points,
        variables=guarantee.variables,
        support_constraints=guarantee.support,
        discarded=guarantee.discarded,
        unknown=guarantee.unknown,
    )


def _epistemic(trained: TrainedModel) -> float:
    """The chance that one more draw in a box falls between those that were made."""
    samplers = trained.plan.samplers
    return max(1 - sum(2 / (each.draws + 1) for each in samplers if not each.exact), 0.0)


def _share(value: float) -> str:
    """Rounded down, to two significant digits of its distance from 1."""
    digits = max(1 - math.floor(math.log10(1 - value)), 2) if value < 1 else 0
    return f"{math.floor(value * 10**digits + 1e-9) / 10**digits:.{digits}f}"


def _on_predictor(trained: TrainedModel, budget: Budget) -> list[str]:
    plan, options = trained.plan, trained.plan.options
    parts = "modes" if plan.responses[0].shared_inputs else "calls"
    each = f" for each of {len(plan.samplers)} {parts}" if len(plan.samplers) > 1 else ""
    sentences = [
        f"An interval predictor{each} ({options.basis.value}, degree {trained.degree}, "
        f"{options.loss.value} loss), fitted to {budget.calls:,} runs, "
        f"{_APPROACHES[plan.approach]} (`{plan.approach.value}`)."
    ]
    if plan.pilot:
        sentences.append(f"{plan.pilot:,} points shaped the loss, and are not in the guarantee.")
    if trained.guarantee.discarded:
        sentences.append(f"Discarded as outliers: {trained.guarantee.discarded:,} of the points.")
    return sentences


def _on_guarantee(trained: TrainedModel) -> list[str]:
    guarantee, plan = trained.guarantee, trained.plan
    sentences = [
        f"Reliability {_share(1 - trained.violation)}, with confidence "
        f"{plan.options.confidence}: at least that share of fresh points, drawn "
        f"as the {guarantee.points:,} training points were, falls inside the predictor "
        f"({guarantee.support:,} support constraints)."
    ]
    places = []
    if len(plan.proposal.members) > 1:
        places.append(
            f"the bounds' parameter values and up to {CORNERS_CHECKED} corners of their ranges"
        )
    if plan.corner_chance < 1:
        places.append("the worst corner of each box")
    if places:
        left = _share(1 - trained.violation_at_bounds)
        sentences.append(f"At {', and at '.join(places)}, that leaves {left}.")
    if any(each.undirected for each in plan.samplers):
        sentences.append("The guarantee does not reach an extreme that lies inside a box.")
    if plan.approach is Approach.FOCAL:
        sentences.append(
            f"Epistemic reliability of the runs in a box: {_share(_epistemic(trained))}."
        )
    return sentences
