"""The bounds that the last round gives, and what they rest on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.budget import Deadline
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Figures
from imprel.backends.surrogates.kriging import conclusion
from imprel.backends.surrogates.kriging.conclusion import Account, DesignFigures, DesignRuns, Learnt
from imprel.backends.surrogates.kriging.progress import LearningLimit
from imprel.backends.surrogates.kriging.responses import MOST_RUNS, Response
from imprel.backends.surrogates.kriging.round_learning import RoundLearner
from imprel.backends.surrogates.kriging.rounds import Round
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import Program
from imprel.dsl.suggestions import counted


@dataclass(frozen=True)
class _Request(Figures):
    # For each table, a row of its arguments for each run that it should get next.
    request: Mapping[str, Sequence[Sequence[float]]]


def conclude_rounds(
    posed: Problem, learner: RoundLearner, shortfall: Shortfall | None, deadline: Deadline
) -> BoundFindings:
    last, values = learner.round, _limit_at_runs(learner.round)
    if last.informed:
        estimates = conclusion.estimates_on(_learnt(learner), shortfall, deadline)
    else:
        spread = values if shortfall is LearningLimit.CONSTANT else None
        estimates = conclusion.without_surrogate(spread, shortfall or LearningLimit.FEW_VALUES)
    figures: list[Figures] = [] if values is None else [DesignFigures(_design(last, values))]
    if learner.requests:
        figures.append(_Request({name: rows.tolist() for name, rows in learner.requests.items()}))
    warnings = on_responses(last) if last.informed else []
    if last.informed and values is not None and estimates[Side.UPPER].value and (values > 0).all():
        warnings.append(conclusion.NO_RUN_FAILED)
    account = Account(
        progress=last.progress,
        informed=last.informed,
        explored=learner.explored,
        validation=learner.validation,
        runs=last.runs,
        history=learner.history,
        method=on_surrogates(last),
        warnings=warnings,
        figures=tuple(figures),
    )
    return conclusion.findings(posed, estimates, account)


def _by_name(last: Round) -> dict[str, Response]:
    calls = last.setting.circuit.calls
    pairs = ((calls[slot], response) for slot, response in last.responses.items())
    return {call.extern.outputs[call.output].name: response for call, response in pairs}


def _learnt(learner: RoundLearner) -> Learnt:
    last, responses = learner.round, learner.round.responses.values()
    surrogate, witness = last.surrogate(), None
    if surrogate.crashes is not None:
        usual = last.composition.points
        at = int(surrogate.crashes.mean(usual).argmin())
        witness = tuple(last.setting.usual[:, at].tolist())
    erratic = [each.crashed for each in responses if each.erratic]
    at_failure = bool(last.setting.problem.dimension) and any(
        each.crashes_at_failure for each in responses
    )
    return Learnt(
        progress=last.progress,
        surrogate=surrogate,
        final=replace(last.surrogate(with_noise=True), uncertain_edge=at_failure),
        generator=last.generator,
        explored=learner.explored,
        validation=learner.validation,
        near_miss=conclusion.is_near_miss(_limit_at_runs(last)),
        noisy=any(each.noise for each in responses),
        erratic=max(erratic, key=np.mean) if erratic else None,
        witness=witness,
    )


def _limit_at_runs(last: Round) -> Floats | None:
    """Its value at each run, if one run decides it."""
    circuit = last.setting.circuit
    if len({call.first for call in circuit.calls.values()}) > 1 or circuit.reads - set(
        circuit.calls
    ):
        return None
    (sample,) = last.samples.values()
    outputs = [sample.outputs[call.output] for call in circuit.calls.values()]
    formula = Program(circuit.graph.nodes, circuit.slots[circuit.input_count :], [circuit.root])
    return np.broadcast_to(formula.evaluate(outputs)[0], (sample.count,))


def _design(last: Round, values: Floats) -> DesignRuns:
    (extern,), (sample,) = last.setting.problem.externs, last.samples.values()
    return DesignRuns(
        inputs=[f"{extern.name}.{each.name}" for each in extern.arguments],
        points=sample.points[:, :MOST_RUNS].tolist(),
        values=[each if math.isfinite(each) else None for each in values[:MOST_RUNS].tolist()],
        initial=0,
    )


def on_surrogates(last: Round) -> list[str]:
    responses = _by_name(last)
    if not last.informed:
        return [f"There is no surrogate yet, from {counted(last.runs, 'run')}."]
    sentences = [
        f"A Gaussian process stands in for {'each of ' * (len(responses) > 1)}"
        f"{name_some(list(responses))}, and the formula around is exact. It rests on all the "
        f"{last.runs:,} runs that are known."
    ]
    if any(each.unused for each in responses.values()):
        sentences.append(
            f"A process holds {MOST_RUNS:,} runs: those farthest apart, those nearest to failure, "
            "and those that it predicted worst."
        )
    return sentences


def on_responses(last: Round) -> list[str]:
    warnings = []
    for name, response in _by_name(last).items():
        if response.fit is None:
            warnings.append(f"`{name}` had one value in every run, and is taken as constant")
        if response.noise:
            warnings.append(conclusion.on_noise(f"`{name}`", response.noise))
        if response.crashes:
            warnings.append(conclusion.on_crashes(int(response.crashed.sum())))
    return list(dict.fromkeys(warnings))
