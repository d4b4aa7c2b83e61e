"""Interval quasi-Monte Carlo (Zhang and Beer 2012, section 4), with replicates for its error."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import UsageError
from imprel.backends.core.estimate import Estimate, Job, no_estimate
from imprel.backends.core.event import Event
from imprel.backends.core.parallel import in_order
from imprel.backends.core.problem import Instance, Side
from imprel.backends.core.settings import Option
from imprel.backends.core.streams import Stream
from imprel.backends.engines.counting.counts import (
    Block,
    Counts,
    FailureCount,
    StoppingRule,
    count_failures,
)
from imprel.backends.engines.counting.screen import Screening
from imprel.backends.numerics import points
from imprel.backends.numerics.geometry import reflect
from imprel.backends.numerics.intervals import NORMAL_95, binomial_interval, replicate_mean
from imprel.compiler.arrays import Floats

OPTIONS = (
    Option("sequence", str, "The points.", "sobol", ("sobol", "halton", "faure", "korobov")),
    Option("replicates", int, "Randomised copies, whose scatter is the error.", 16, (), 4, 1000),
    Option("skip", int, "Points to leave out at the start (halton, faure).", 0, (), 0, 1e9),
    Option("leap", int, "Take every so-many-th point (halton).", 1, (), 1, 1e6),
    Option("align", bool, "Point the first axis, the most even one, towards failure.", True),
)
# Powers of two, at which Sobol' points are balanced. SciPy's sequence ends at the last.
_FIRST_ROUND = 512
_MOST_IN_A_ROUND = 2**21
_MOST_IN_A_SEQUENCE = 2**30
# With fewer failures than this, the scatter of the replicates says too little.
_FEW_HITS = 30


@dataclass(frozen=True)
class _ReplicatedCount(FailureCount):
    replicates: int


def _sequence(
    dimension: int, start: int, stream: Stream, options: Mapping[str, Any]
) -> points.Draw:
    generator = stream.generator()
    match options["sequence"]:
        case "halton":
            return points.halton(dimension, start, generator, options["skip"], options["leap"])
        case "faure":
            return points.faure(dimension, start, generator, options["skip"])
        case "korobov":
            return points.korobov(dimension, start, generator)
    return points.sobol(dimension, start, generator)


def _normals(
    dimension: int, options: Mapping[str, Any], direction: Floats | None, stream: Stream, start: int
) -> points.Draw:
    draw = _sequence(dimension, start, stream, options)
    if direction is None:
        return lambda size: points.to_normal(draw(size))
    return lambda size: reflect(direction, points.to_normal(draw(size)))


def _check(options: Mapping[str, Any], dimension: int) -> None:
    sequence, leap = options["sequence"], options["leap"]
    if leap != 1 and sequence != "halton":
        raise UsageError("`leap` applies only with `sequence=halton`")
    if options["skip"] and sequence not in ("halton", "faure"):
        raise UsageError("`skip` applies only with `sequence=halton` or `sequence=faure`")
    if sequence == "sobol" and dimension > points.MOST_SOBOL_DIMENSIONS:
        raise UsageError(f"Sobol' points cannot fill {dimension:,} dimensions; use `mc`")
    if leap > 1:
        bases = points.halton_bases(dimension)
        if shared := [base for base in bases if leap % base == 0]:
            raise UsageError(
                f"`leap={leap}` is a multiple of the Halton base {shared[0]}, which would leave "
                f"gaps; use a prime above {bases[-1]}"
            )


def _towards_failure(event: Event, size: int, stream: Stream) -> Floats | None:
    """The slope of the limit state over the worse half of a pilot sample, as a unit vector."""
    normals = stream.generator().standard_normal((event.dimension, size))
    try:
        margins = event.margin(normals)
    except OutOfBudgetError:
        return None
    # Ranks keep one wild value from setting the direction.
    ranks = np.searchsorted(np.sort(margins), margins)
    scores = points.to_normal((ranks + 0.5) / size)
    worse = ranks <= size // 2
    design = np.vstack([normals, np.ones(size)]).T
    slope = np.linalg.lstsq(design[worse], scores[worse])[0][:-1]
    length = np.linalg.norm(slope)
    return slope / length if length > 0.3 else None


def _from_replicates(replicates: Sequence[Counts], side: Side, sequence: str) -> Estimate:
    total = Counts()
    for counts in replicates:
        total.add(counts)
    hits, boxes = total.failed[side], total.boxes
    share = hits / boxes
    error = math.sqrt(share * (1 - share) / boxes)
    effective = float(boxes)
    if min(hits, boxes - hits) >= _FEW_HITS:
        shares = np.array([each.failed[side] / each.boxes for each in replicates])
        # Counts are whole, so replicates can agree by chance and still be half a count off.
        mean = replicate_mean(shares, grain=0.5 * math.sqrt(len(replicates)) / boxes)
        error, effective = mean.standard_error, share * (1 - share) * (NORMAL_95 / mean.margin) ** 2
    return Estimate(
        value=share,
        ci=binomial_interval(share * effective, effective),
        standard_error=error,
        method=f"quasi-Monte Carlo, {hits:,} of {boxes:,} {sequence.title()} points",
        doubt=total.doubt(side),
        figures=(_ReplicatedCount(boxes, hits, len(replicates)),),
    )


def estimate(instance: Instance, sides: Sequence[Side], job: Job) -> dict[Side, Estimate]:
    options, budget = job.settings.options, job.budget
    _check(options, instance.dimension)
    rule = StoppingRule(instance, job)
    cost = instance.calls_for(sides)
    direction, pilot = None, max(256, 8 * instance.dimension)
    affordable = min(rule.most_boxes, budget.room / cost)
    if options["align"] and 1 < instance.dimension <= 256 and affordable >= 8 * pilot:
        direction = _towards_failure(Event(instance, sides[0], budget), pilot, job.stream)
    else:
        pilot = 0

    replicates = [Counts() for _ in range(int(min(options["replicates"], affordable)))]
    normals = partial(_normals, instance.dimension, options, direction)
    used, found, screening = pilot, None, Screening(instance)
    while replicates:
        start = replicates[0].boxes
        wanted = max(_FIRST_ROUND, min(start, _MOST_IN_A_ROUND)) * len(replicates)
        left = int(min(wanted, rule.most_boxes - used, budget.room / cost))
        if left < 1 or start + _MOST_IN_A_ROUND > _MOST_IN_A_SEQUENCE:
            break
        blocks, screen = [], screening.after(used)
        for index, counts in enumerate(replicates):
            onward = partial(normals, job.stream.branch(index), counts.boxes)
            size = (left + len(replicates) - 1 - index) // len(replicates)
            blocks.append(Block(instance, sides, onward, size, budget.deadline, screen))
        done = rule.share_done(found, used) if found else None
        settings = instance.problem.for_chunks(job.settings)
        outcomes = in_order(count_failures, blocks, settings, budget.deadline)
        with closing(outcomes):
            for counts, more in zip(replicates, outcomes, strict=False):
                counts.add(more)
                budget.charge(more.calls, done)
        begun = [counts for counts in replicates if counts.boxes]
        before, used = used, pilot + sum(counts.boxes for counts in begun)
        if used == before or len(begun) < len(replicates):
            break
        found = {side: _from_replicates(begun, side, options["sequence"]) for side in sides}
        if rule.is_done(found, used):
            break
    if found is None:
        return {side: no_estimate(side, budget.cause) for side in sides}
    return rule.conclude(found, used)
