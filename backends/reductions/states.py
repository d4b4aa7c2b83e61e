"""Enumerates the rare discrete states of an event, each as an event of the other variables."""

from collections.abc import Sequence
from dataclasses import replace

from imprel.backends.core.estimate import Estimate, Job, leaving_out, total_doubt
from imprel.backends.core.problem import Instance
from imprel.backends.engines.base.engine import PartEstimator
from imprel.backends.engines.importance.cells import integral_of
from imprel.backends.reductions.parts import ByParts, combined
from imprel.backends.structure.decomposition import NEGLIGIBLE, Gate
from imprel.backends.structure.parts import Part
from imprel.backends.structure.states import States, holding

# Each is a reliability analysis of its own.
_MOST_STATES = 16
# The precision of a state that can add little.
_ROUGH = 0.2


def by_states(estimate: PartEstimator) -> PartEstimator:
    """Cells enumerate states themselves, so this is for the events that are too large for them."""
    in_one_state = ByParts(estimate)

    def over_states(part: Part, instance: Instance, job: Job, alone: bool) -> Estimate:
        own = instance.restricted(part.problem)
        states = States(own, part.random if own.problem.affords_checks and not part.whole else ())
        if not 1 < states.count <= _MOST_STATES or integral_of(part):
            return estimate(part, instance, job, alone)
        found: list[tuple[float, Estimate]] = []
        skipped, target = 0.0, job.settings.target
        for done, (state, left) in enumerate(states):
            so_far = sum(mass * each.value for mass, each in found)
            if left <= NEGLIGIBLE * so_far:
                skipped = left
                break
            stage = job.stage(f"state {done}", 2 / (states.count - done + 1))
            if target and so_far > state.mass and not job.settings.samples:
                stage = stage.to_precision(max(min(target * so_far / state.mass, _ROUGH), target))
            held = holding(own, state.values)
            given = in_one_state.of_side(held, part.side, stage)
            doubt = given.doubt.in_whole(held.problem, part.problem)
            found.append((state.mass, replace(given, doubt=doubt)))
        return leaving_out(_added(found, states.count, target), skipped)

    return over_states


def _added(parts: Sequence[tuple[float, Estimate]], count: int, target: float | None) -> Estimate:
    """Each estimate times the mass of its state. The states exclude each other."""
    weighed = [
        replace(
            each,
            value=mass * each.value,
            ci=(mass * each.ci[0], mass * each.ci[1]),
            standard_error=mass * each.standard_error,
            doubt=total_doubt([(mass, each.doubt)]),
        )
        for mass, each in parts
    ]
    found = combined(Gate.of(range(len(parts)), exclusive=True), weighed, target)
    chief = max(weighed, key=lambda each: each.value)
    method = f"{count} discrete states, added; the chief one by {chief.method}"
    return replace(found, method=method, doubt=total_doubt([(1.0, x.doubt) for x in weighed]))
