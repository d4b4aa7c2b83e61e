"""Takes an event apart, estimates each distinct part once, and combines the estimates exactly."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from imprel.backends.core.errors import gravest
from imprel.backends.core.estimate import (
    IMPOSSIBLE,
    NOTHING,
    Estimate,
    Job,
    leaving_out,
    one_by_one,
)
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.engines.base.engine import PartEstimator
from imprel.backends.numerics.intervals import NORMAL_95
from imprel.backends.structure.cells import BEYOND_THE_EDGE
from imprel.backends.structure.decomposition import NEGLIGIBLE, Decomposition, Gate
from imprel.backends.structure.parts import Part, Split, Structure
from imprel.backends.structure.symmetry import worst_cases_of

# The chance of being undefined is wanted only to tell whether it matters.
_ROUGH = 0.1


@dataclass(frozen=True)
class ByParts:
    """Estimates each independent part of an event by itself, whatever the engine."""

    estimate: PartEstimator
    # As `Engine.chooses`.
    chooses: Callable[[Problem], bool] = lambda _: False

    def __call__(self, instance: Instance, sides: Sequence[Side], job: Job) -> dict[Side, Estimate]:
        return one_by_one(self.of_side)(instance, sides, job)

    def of_side(self, instance: Instance, side: Side, job: Job) -> Estimate:
        structure = Structure.of(instance.problem, side)
        if structure.undefined is None or structure.with_undefined is None:
            found = self.of_part(structure.root, instance, job, True)
            doubt = found.doubt.in_whole(structure.root.problem, instance.problem)
            return leaving_out(replace(found, doubt=doubt), structure.left_out)
        rough = job.stage("undefined", 0.2).to_precision(_ROUGH)
        undefined = self.of_part(structure.undefined, instance, rough, False)
        found = self.of_part(structure.root, instance, job.stage("defined", 0.5), True)
        if undefined.ci[1] <= max(10 * NEGLIGIBLE * found.value, IMPOSSIBLE):
            found = replace(found, doubt=replace(found.doubt, undefined=0.0, witness=None))
            return leaving_out(found, undefined.ci[1] + structure.left_out)
        # One undefined part makes the whole undefined, so the parts no longer combine.
        found = self.estimate(structure.with_undefined, instance, job, True)
        return leaving_out(found, structure.left_out)

    def of_part(self, part: Part, instance: Instance, job: Job, alone: bool) -> Estimate:
        if (split := split_of(self.chooses, part)) is None:
            return self.estimate(part, instance, job, alone)
        whole = Decomposition.of(split, partial(split_of, self.chooses))
        whole = whole.grouped(lambda each: each.key(instance))
        parts, leverages, target = whole.parts, whole.gate.leverages(), job.settings.target
        found, size = dict[int, Estimate](), sum(each.size for each in parts)
        for at, ceiling in whole.likeliest_first(instance, lambda at: found[at].value):
            if ceiling is not None:
                found[at] = Estimate(0.0, (0.0, ceiling), 0.0, "interval arithmetic")
                continue
            # Most parts need far less than an even share, and those that need more come last.
            stage = job.stage(str(at), 2 / (len(parts) - len(found) + 1))
            stage = replace(stage, checks=job.checks * parts[at].size / size)
            if target and leverages[at] > 1:
                settings = replace(job.settings, precision=target / leverages[at])
                stage = replace(stage, settings=settings)
            own = self.estimate(parts[at], instance, stage, False)
            found[at] = replace(own, doubt=own.doubt.in_whole(parts[at].problem, part.problem))
        estimates = [found[at] for at in range(len(parts))]
        shapes = [[each.shape for each in group] for group in whole.twins]
        worst_cases = worst_cases_of(estimates, shapes)
        return replace(combined(whole.gate, estimates, target), worst_cases=worst_cases)


def split_of(chooses: Callable[[Problem], bool], part: Part) -> Split | None:
    """The branches of an `if` do not add up where they share one choice of a distribution."""
    split = part.split()
    return None if split and split.exclusive and chooses(part.problem) else split


def leaves_of(part: Part, chooses: Callable[[Problem], bool]) -> list[Part]:
    return Decomposition.of(Split([part], 1), partial(split_of, chooses)).parts


def combined(gate: Gate, estimates: Sequence[Estimate], target: float | None) -> Estimate:
    """Sampling errors are independent and add as squares. Any other doubt adds in full."""
    values, effects = np.array([each.value for each in estimates]), gate.effects
    value, ci = float(gate.chance(values)), []
    sampled = np.array(
        [0 < e.relative_error < math.inf and not (e.shortfall or e.worst_cases) for e in estimates]
    )
    for end, sign in ((0, -1), (1, 1)):
        ends = np.array([each.ci[end] for each in estimates])
        base = np.where(sampled, values, ends)
        moved = float(gate.chance(base)) + sign * math.hypot(*effects(base, ends))
        ci.append(min(max(moved, 0.0), 1.0))
    errors = np.array([min(each.standard_error, each.ci[1]) for each in estimates])
    doubts = effects(values, values + errors)
    # A part that fell short matters if it leaves the whole in doubt, or cannot say by how much.
    short = [(d, e.shortfall) for d, e in zip(doubts, estimates, strict=True) if e.shortfall]
    settled = ci[1] - ci[0] <= (2.5 * NORMAL_95 * (target or 0.0) * value if value else NOTHING)
    shortfall = gravest(*(why for _, why in sorted(short, key=lambda pair: -pair[0])))
    leading = estimates[int(effects(values, 0 * values).argmax())]
    undecided = np.array([each.doubt.undecided for each in estimates])
    doubt = max((each.doubt for each in estimates), key=lambda each: each.undefined)
    return Estimate(
        value,
        (ci[0], ci[1] + BEYOND_THE_EDGE),
        math.hypot(*doubts) if any(each.is_informed for each in estimates) else math.inf,
        f"{gate.description}; the chief one by {leading.method}",
        shortfall if shortfall and (shortfall.unquantified or not settled) else None,
        replace(doubt, undecided=float(effects(values, values + undecided).sum())),
        impossible=not value and ci[1] < IMPOSSIBLE,
        sampled=any(each.sampled for each in estimates),
        figures=leading.figures,
    )
