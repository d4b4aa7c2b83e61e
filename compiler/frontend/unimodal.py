"""Unimodal moments as a formula, by Khintchine's theorem.

A variable is unimodal about m just if it is m + U*Y, with U uniform on [0, 1] and independent of
Y. Then E[Y^k] = (k + 1) E[(X - m)^k], so Y is a plain `moments` variable.
"""

import math
from dataclasses import replace

import numpy as np

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.frontend.lowering import Lowering
from imprel.compiler.frontend.moment_corners import check_moments
from imprel.compiler.laws import ImpossibleError, MomentsLaw
from imprel.compiler.laws.family import SPREADS
from imprel.compiler.laws.unimodal import UnimodalLaw
from imprel.compiler.model import Parameter, argument_ranges
from imprel.dsl.source import Fault

# A range is tried at this many values, and each end of what is possible is then found by halving.
_TRIALS, _HALVINGS = 33, 40
_ROUNDING = 1e-12
_FIX = "the mode lies in the support, and within 1.73 sd of the mean"


def by_khintchine(lowering: Lowering, law: UnimodalLaw) -> Term:
    given = {name: lowering.term(node) for name, node in law.law.arguments}
    mode, spread = lowering.term(law.mode), given.keys() & SPREADS
    shapes = given.keys() & {"skewness", "kurtosis"}
    if ("cov" in given and "mean" not in given) or (shapes and not (spread and "mean" in given)):
        raise Fault(
            lowering.call.span, "with a mode, a higher moment needs the mean and the spread"
        )
    if spread and "mean" not in given:
        given["mean"] = mode + _unknown_offset(lowering, given)
    centred = "mean" in given and (given["mean"] - mode).value == 0
    if shapes == {"kurtosis"} and not centred:
        message = (
            "unless the mode is the mean, a kurtosis needs a skewness, which may be an interval"
        )
        raise Fault(lowering.call.span, message)
    # An interval that several of Y's moments share must be one number in all of them.
    shared = [mode, *([given["mean"]] if spread else [])]
    shared += [given[name] for name in (*spread, *shapes) if shapes and not centred]
    freed = _searched(lowering, [each.node for each in shared])
    reach, variance = _moments_of_reach(given, mode, centred)
    _keep_to_the_possible(lowering, reach, variance, freed)
    check_moments(lowering.workspace, reach, lowering.call)
    share = lowering.draw("share", "uniform", lower=0, upper=1)
    return share * lowering.helper("reach", reach, lowering.unit) + mode


def _variance(given: dict[str, Term]) -> Term:
    if "cov" in given:
        return (given["cov"] * given["mean"]) ** 2
    return given["var"] if "var" in given else given["sd"] ** 2


def _unknown_offset(lowering: Lowering, given: dict[str, Term]) -> Term:
    workspace = lowering.workspace
    most = math.sqrt(3 * workspace.range_of(_variance(given).node)[1])
    workspace.parameters.append(
        Parameter(f"{lowering.name}.offset", -most, most, lowering.unit, True)
    )
    return lowering.term(workspace.graph.parameter(len(workspace.parameters) - 1))


def _searched(lowering: Lowering, nodes: list[NodeId]) -> list[int]:
    """Hands the enveloped intervals in these to the parameter search, and gives their indices."""
    workspace = lowering.workspace
    indices = [int(workspace.graph.nodes[each].value) for each in lowering.enveloped_in(*nodes)]
    for index in indices:
        workspace.parameters[index] = replace(workspace.parameters[index], enveloped=False)
    return indices


def _moments_of_reach(
    given: dict[str, Term], mode: Term, centred: bool
) -> tuple[MomentsLaw, Term | None]:
    """Y's law, and its variance before that is kept from going below zero."""
    found: dict[str, Term] = {
        name: given[name] - mode for name in ("lower", "upper") if name in given
    }
    variance = None
    if "mean" in given:
        offset = given["mean"] - mode
        found["mean"] = offset * 2
    if given.keys() & SPREADS:
        own = _variance(given)
        variance = own * 3 - offset**2
        found["var"] = variance.apply(Op.MAX, 0)
        if "skewness" in given:
            third = given["skewness"] * own**1.5
            central = third * 4 - offset * own * 6 + offset**3 * 2
            found["skewness"] = (
                given["skewness"] * (4 / 27**0.5) if centred else central / variance**1.5
            )
        if "kurtosis" in given and centred:
            found["kurtosis"] = given["kurtosis"] * (5 / 9)
        elif "kurtosis" in given:
            fourth = given["kurtosis"] * own**2 * 5 - offset * third * 12
            found["kurtosis"] = (fourth + offset**2 * own * 6 - offset**4 * 3) / variance**2
    found.setdefault("lower", mode.of(-math.inf))
    found.setdefault("upper", mode.of(math.inf))
    return MomentsLaw(tuple((name, each.node) for name, each in found.items())), variance


def _keep_to_the_possible(
    lowering: Lowering, reach: MomentsLaw, variance: Term | None, freed: list[int]
) -> None:
    """An interval of moments says that the truth is in it, not that all of it is possible."""
    workspace, ends = lowering.workspace, dict(reach.arguments)

    def is_possible(fixed: dict[int, float]) -> bool:
        ranges = argument_ranges(workspace.graph.nodes, workspace.parameters, fixed)
        if ranges(ends["lower"])[0] > 0 or ranges(ends["upper"])[1] < 0:
            return False
        if variance and ranges(variance.node)[1] < -_ROUNDING * ranges(ends["mean"])[0] ** 2:
            return False
        try:
            reach.check(ranges)
        except ImpossibleError:
            return False
        return True

    def narrowed(index: int) -> Ends | None:
        trials = np.linspace(*workspace.parameters[index].ends(), _TRIALS).tolist()
        good = [at for at, value in enumerate(trials) if is_possible({index: value})]
        found = []
        for at, step in ((good[0], -1), (good[-1], 1)) if good else ():
            inside, outside = trials[at], trials[min(max(at + step, 0), _TRIALS - 1)]
            for _ in range(_HALVINGS * (inside != outside)):
                middle = inside / 2 + outside / 2
                inside, outside = (
                    (middle, outside) if is_possible({index: middle}) else (inside, middle)
                )
            found.append(inside)
        return (found[0], found[1]) if found else None

    impossible = Fault(
        lowering.call.span, "no unimodal distribution has these moments and mode", _FIX
    )
    for index in freed:
        if (kept := narrowed(index)) is None:
            raise impossible
        workspace.restrict(index, kept)
    shared = {
        x for node in reach.nodes for x in workspace.leaves(node, Op.PARAMETER, lowering.call.span)
    }
    named = (x for x in sorted(shared - set(freed)) if not workspace.parameters[x].enveloped)
    ends_of_named = [{index: end} for index in named for end in workspace.parameters[index].ends()]
    if not all(map(is_possible, ends_of_named or [{}] * (not freed))):
        raise impossible
