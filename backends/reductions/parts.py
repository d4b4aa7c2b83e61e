"""Takes an event apart, estimates each distinct part once, and combines the estimates exactly."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.certificate import proved_ceiling
from imprel.backends.core.errors import gravest
from imprel.backends.core.estimate import (
    IMPOSSIBLE,
    NOTHING,
    Doubt,
    Estimate,
    Job,
    leaving_out,
    one_by_one,
)
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.engines.base.engine import PartEstimator
from imprel.backends.engines.modes.covers import NEGLIGIBLE
from imprel.backends.numerics.intervals import NORMAL_95
from imprel.backends.structure.cells import BEYOND_THE_EDGE
from imprel.backends.structure.parts import Part, Split, Structure, twins
from imprel.backends.structure.symmetry import worst_cases_of
from imprel.compiler.arrays import Floats

# The chance of being undefined is wanted only to tell whether it matters.
_ROUGH = 0.1


@dataclass(frozen=True)
class ByParts:
    """The one recursion over the independent parts of an event, for every engine."""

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
        if (split := split_of(part, self.chooses)) is None:
            return self.estimate(part, instance, job, alone)
        groups = twins(split.parts, lambda each: each.key(instance))
        groups.sort(key=lambda group: len(group[0].random))
        copies, settings = [len(each) for each in groups], job.settings
        if settings.target and split.needed > 1:
            # An error in a part is multiplied by about the number of its twins that must fail.
            factor = min(math.hypot(*copies), split.needed)
            job = replace(job, settings=replace(settings, precision=settings.target / factor))
        estimates: list[Estimate] = []
        for index, (first, *_) in enumerate(groups):
            so_far = sum(each.value for each in estimates)
            if split.needed == 1 and so_far and len(first.random) > 1:
                ceiling = proved_ceiling(instance.restricted(first.problem), part.side)
                if ceiling * len(split.parts) <= NEGLIGIBLE * so_far:
                    estimates.append(Estimate(0.0, (0.0, ceiling), 0.0, "interval arithmetic"))
                    continue
            # Most parts need far less than an even share, and those that need more come last.
            stage = job.stage(str(index), 2 / (len(groups) - index + 1))
            estimates.append(self.of_part(first, instance, stage, False))
        shapes = [[each.shape for each in group] for group in groups]
        found = combined(split, estimates, copies, settings.target)
        return replace(found, worst_cases=worst_cases_of(estimates, shapes))


def split_of(part: Part, chooses: Callable[[Problem], bool]) -> Split | None:
    """The branches of an `if` do not add up where they share one choice of a distribution."""
    split = part.split()
    return None if split and split.exclusive and chooses(part.problem) else split


def leaves_of(part: Part, chooses: Callable[[Problem], bool]) -> list[Part]:
    split = split_of(part, chooses)
    return [leaf for each in split.parts for leaf in leaves_of(each, chooses)] if split else [part]


def combined(
    split: Split, estimates: Sequence[Estimate], copies: Sequence[int], target: float | None
) -> Estimate:
    """Sampling errors are independent and add as squares. Any other doubt adds in full."""
    values = np.array([each.value for each in estimates])

    def whole(chances: Floats) -> float:
        return float(split.combine(chances[:, None], copies)[0])

    def effects(base: Floats, moved: Floats) -> Floats:
        """Of moving one part at a time."""
        columns = np.where(np.eye(len(base), dtype=bool), moved[:, None], base[:, None])
        return np.abs(split.combine(columns, copies) - whole(base))

    value, ci = whole(values), []
    sampled = np.array(
        [0 < e.relative_error < math.inf and not (e.shortfall or e.worst_cases) for e in estimates]
    )
    for end, sign in ((0, -1), (1, 1)):
        ends = np.array([each.ci[end] for each in estimates])
        base = np.where(sampled, values, ends)
        ci.append(min(max(whole(base) + sign * math.hypot(*effects(base, ends)), 0.0), 1.0))
    errors = np.array([min(each.standard_error, each.ci[1]) for each in estimates])
    doubts = effects(values, values + errors)
    # A part that fell short matters if it leaves the whole in doubt, or cannot say by how much.
    short = [(d, e.shortfall) for d, e in zip(doubts, estimates, strict=True) if e.shortfall]
    settled = ci[1] - ci[0] <= (2.5 * NORMAL_95 * (target or 0.0) * value if value else NOTHING)
    shortfall = gravest(*(why for _, why in sorted(short, key=lambda pair: -pair[0])))
    leading = estimates[int(effects(values, 0 * values).argmax())]
    undecided = np.array([each.doubt.undecided for each in estimates])
    return Estimate(
        value,
        (ci[0], ci[1] + BEYOND_THE_EDGE),
        math.hypot(*doubts) if any(each.is_informed for each in estimates) else math.inf,
        f"{split.description}; the chief one by {leading.method}",
        shortfall if shortfall and (shortfall.unquantified or not settled) else None,
        Doubt(undecided=float(effects(values, values + undecided).sum())),
        impossible=not value and ci[1] < IMPOSSIBLE,
        sampled=any(each.sampled for each in estimates),
        figures=leading.figures,
    )
