"""Interval Monte Carlo (Zhang and Beer 2012, section 3; Alvarez et al. 2018, section 5)."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import count

from imprel.backends.core.estimate import Estimate, Job, no_estimate
from imprel.backends.core.parallel import in_order
from imprel.backends.core.problem import Instance, Side
from imprel.backends.core.streams import Stream
from imprel.backends.engines.counting.counts import (
    Block,
    Counts,
    FailureCount,
    StoppingRule,
    count_failures,
)
from imprel.backends.engines.counting.screen import Screening
from imprel.backends.numerics.intervals import binomial_interval
from imprel.backends.numerics.points import Draw

# Blocks grow with the count, so that the last overshoots the precision by a small share.
_FIRST_BLOCK = 4096
_MOST_CHUNKS_IN_A_BLOCK = 16


def _normals(dimension: int, stream: Stream) -> Draw:
    generator = stream.generator()
    return lambda size: generator.standard_normal((dimension, size))


def _blocks(
    instance: Instance, sides: Sequence[Side], job: Job, most: float, done: Counts
) -> Iterator[Block]:
    """Their sizes and seeds never depend on the number of workers."""
    planned, screening = 0, Screening(instance)
    for index in count():
        size = min(max(_FIRST_BLOCK, planned // 2), _MOST_CHUNKS_IN_A_BLOCK * instance.chunk)
        # Blocks that are under way have not been charged for.
        room = job.budget.room / instance.calls_for(sides) - (planned - done.boxes)
        size = int(min(size, most - planned, room))
        if size < 1 or job.budget.deadline.passed:
            return
        planned += size
        normals = partial(_normals, instance.dimension, job.stream.branch(index))
        yield Block(instance, sides, normals, size, job.budget.deadline, screening.after(planned))


def _from_counts(counts: Counts, side: Side) -> Estimate:
    hits, boxes = counts.failed[side], counts.boxes
    share = hits / boxes
    return Estimate(
        value=share,
        ci=binomial_interval(hits, boxes),
        standard_error=math.sqrt(share * (1 - share) / boxes),
        method=f"Monte Carlo, {hits:,} of {boxes:,} samples",
        doubt=counts.doubt(side),
        figures=(FailureCount(boxes, hits),),
    )


def estimate(instance: Instance, sides: Sequence[Side], job: Job) -> dict[Side, Estimate]:
    rule = StoppingRule(instance, job)
    counts = Counts()
    blocks = _blocks(instance, sides, job, rule.most_boxes, counts)
    settings = instance.problem.for_chunks(job.settings)
    outcomes = in_order(count_failures, blocks, settings, job.budget.deadline)
    with closing(outcomes):
        for more in outcomes:
            counts.add(more)
            if not counts.boxes:
                break
            found = {side: _from_counts(counts, side) for side in sides}
            job.budget.charge(more.calls, rule.share_done(found, counts.boxes))
            if rule.is_done(found, counts.boxes):
                break
    if not counts.boxes:
        return {side: no_estimate(side, job.budget.cause) for side in sides}
    return rule.conclude(found, counts.boxes)
