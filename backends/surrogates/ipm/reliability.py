"""What a result says of its predictor and of the guarantee."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from imprel.backends.core import caveats
from imprel.backends.core.findings import Findings
from imprel.backends.core.parameters import name_some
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
    Approach.REWEIGHT: "at points drawn from a proposal distribution",
}


@dataclass(frozen=True)
class _PredictorFigures(Figures):
    # docs/methods/ipm.md lists the keys of each.
    predictor: Mapping[str, object]
    reliability: Mapping[str, float | None]
    reliability_curve: Mapping[str, list[float]]


def with_reliability(
    answer: Found, trained: TrainedModel, rarest: float, name: str, allowance: str
) -> Found:
    """It adds the predictor's figures, method and warnings. `rarest` is what `name` stands for."""
    guarantee, miss, warnings = trained.guarantee, trained.violation_at_bounds, []
    if guarantee.unknown:
        warnings.append(
            f"`{answer.problem.quantity.name}` has no finite value at {guarantee.unknown:,} of the "
            f"{guarantee.points:,} training points; such outcomes widen both bounds and count "
            "against the reliability"
        )
    if miss >= 1:
        warnings.append(
            f"the guarantee says nothing of these bounds, which may be too narrow: {_why(trained)}"
        )
    elif miss > rarest:
        warnings.append(
            f"the chance of falling outside the predictor may be {miss:.2g}, which is more than "
            f"{name}; so that figure rests on the predictor's shape, and not on its guarantee"
        )
    usual = f"Each interval allows for the predictor's width, and for {miss:.2g} outside it."
    # The predictor's range involves no search, so only the envelopes are added.
    searched = [*(answer.searched or ()), *caveats.on_envelopes(answer.problem.searched_envelopes)]
    method = [*_on_predictor(trained), *_on_guarantee(trained), allowance or usual]
    return replace(
        answer,
        method=[*method, *answer.method],
        warnings=[*warnings, *answer.warnings],
        figures=(_figures(trained), *answer.figures),
        proved=False,
        is_branched=False,
        searched=list(dict.fromkeys(searched)),
    )


def _why(trained: TrainedModel) -> str:
    design = trained.plan.design
    if trained.singular:
        return (
            f"the worst case of {name_some(trained.singular)} can lie wholly between the runs, so "
            "they rest on the predictor's shape; name one copula, and `relax` any `moments`"
        )
    if not design.corner_chance:
        return "uniform draws never meet the extremes of the parameters; leave `published` out"
    if replace(trained, evidence=1.0).violation_at_bounds < 1:
        return "the outcomes that fit the observations may all be outside it; raise `samples`"
    remedy = "raise `samples` or lower `degree`"
    if any(each.undirected for each in design.samplers):
        remedy += ", or declare a black box `increasing` or `decreasing`"
    return f"too few runs were made where the extremes may lie; {remedy}"


def _figures(trained: TrainedModel) -> Figures:
    guarantee, plan, options = trained.guarantee, trained.plan, trained.plan.options
    a_priori = guarantee.a_priori(options.risk)
    predictor = {
        "approach": plan.design.approach.value,
        "basis": options.basis.value,
        "degree": trained.degree,
        "loss": options.loss.value,
        "responses": len(trained.predictors),
        "pilot": plan.pilot,
    }
    reliability = {
        "level": 1 - trained.violation,
        "confidence": options.confidence,
        "a_priori": None if a_priori is None else 1 - a_priori,
        "wait_and_judge": 1 - guarantee.wait_and_judge(options.risk),
        "at_bounds": 1 - trained.violation_at_bounds,
        "epistemic": plan.design.epistemic if plan.design.approach is Approach.FOCAL else None,
        "points": guarantee.points,
        "variables": guarantee.variables,
        "support_constraints": guarantee.support,
        "discarded": guarantee.discarded,
        "unknown": guarantee.unknown,
    }
    levels = [1 - guarantee.violation(risk) for risk in _CURVE_RISKS]
    curve = {"reliability": levels, "confidence": [1 - risk for risk in _CURVE_RISKS]}
    return _PredictorFigures(predictor, reliability, curve)


def _share(value: float) -> str:
    """It rounds down, to two significant digits of its distance from 1."""
    digits = max(1 - math.floor(math.log10(1 - value)), 2) if value < 1 else 0
    return f"{math.floor(value * 10**digits + 1e-9) / 10**digits:.{digits}f}"


def _on_predictor(trained: TrainedModel) -> list[str]:
    plan, options = trained.plan, trained.plan.options
    approach, count = plan.design.approach, len(trained.predictors)
    published = ", as published" if options.published else ""
    where = f"{_APPROACHES[approach]} (`{approach.value}`{published})"
    parts = "modes" if plan.design.responses[0].shared_inputs else "calls"
    each = f" for each of {count} {parts}" if count > 1 else ""
    sentences = [
        f"An interval predictor{each} ({options.basis.value}, degree {trained.degree}, "
        f"{options.loss.value} loss), fitted to {trained.runs:,} runs, {where}."
    ]
    if plan.pilot:
        sentences.append(f"{plan.pilot:,} points shaped the loss, and are not in the guarantee.")
    if trained.guarantee.discarded:
        sentences.append(f"Discarded as outliers: {trained.guarantee.discarded:,} of the points.")
    return sentences


def _on_guarantee(trained: TrainedModel) -> list[str]:
    guarantee, design, places = trained.guarantee, trained.plan.design, []
    sentences = [
        f"Reliability {_share(1 - trained.violation)}, with confidence "
        f"{trained.plan.options.confidence}: at least that share of fresh points, drawn "
        f"as the {guarantee.points:,} training points were, falls inside the predictor "
        f"({guarantee.support:,} support constraints)."
    ]
    if len(design.proposal.corners) > 1:
        places.append(f"the bounds' parameter values and up to {CORNERS_CHECKED} of their corners")
    if design.corner_chance < 1:
        places.append("the worst corner of each box")
    if design.problem.unknown:
        places.append("the worst copula")
    if trained.evidence < 1:
        places.append(f"the posterior, with an evidence of {trained.evidence:.2g} or more")
    if places:
        left = _share(1 - trained.violation_at_bounds)
        sentences.append(f"At {', and at '.join(places)}, that leaves {left}.")
    if any(each.undirected for each in design.samplers):
        sentences.append("The guarantee does not reach an extreme that lies inside a box.")
    if design.approach is Approach.FOCAL:
        sentences.append(f"Epistemic reliability of the runs in a box: {_share(design.epistemic)}.")
    return sentences
