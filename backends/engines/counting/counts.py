"""Counts the boxes that fail in part and in whole, for `mc` and `qmc`."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from imprel.backends.core.boxes import SIGN, Boxes
from imprel.backends.core.budget import Deadline, OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall, Stop
from imprel.backends.core.estimate import Doubt, Estimate, Job
from imprel.backends.core.parallel import keep_freed_memory
from imprel.backends.core.problem import Instance, Side
from imprel.backends.core.result import History, SampleSize
from imprel.backends.engines.counting.screen import Screen
from imprel.backends.numerics.points import Draw
from imprel.backends.structure.ceilings import if_impossible
from imprel.compiler.arrays import Flags, Floats

# With no budget given, sampling stops here, or at a tenth of it if hardly a box has failed.
# It is about what one core classifies in the default time.
DEFAULT_MOST_BOXES = 200_000_000
_TOO_FEW_HITS = 20
# A stop loses the boxes in hand, so a slow black box gets few at a time.
_SLOW_CHUNK = 64


class _Beyond(Reason):
    REACH = "it is too rare for plain sampling; `auto`, `importance` and `subset` reach further"


@dataclass(frozen=True)
class FailureCount(SampleSize):
    failures: int


@dataclass
class Counts:
    boxes: int = 0
    calls: int = 0
    failed: Counter[Side] = field(default_factory=Counter)
    undecided: Counter[Side] = field(default_factory=Counter)
    undefined: int = 0
    witness: tuple[float, ...] | None = None

    def add(self, other: "Counts") -> None:
        self.boxes += other.boxes
        self.calls += other.calls
        self.failed.update(other.failed)
        self.undecided.update(other.undecided)
        self.undefined += other.undefined
        self.witness = self.witness or other.witness

    def doubt(self, side: Side) -> Doubt:
        return Doubt(self.undefined / self.boxes, self.undecided[side] / self.boxes, self.witness)


@dataclass(frozen=True)
class Block:
    """Some consecutive points, which one thread or worker draws and counts."""

    instance: Instance
    sides: Sequence[Side]
    # Starts their sequence of standard normal points.
    start: Callable[[], Draw]
    size: int
    deadline: Deadline
    screen: Screen | None


def count_failures(block: Block) -> Counts:
    """Classify a block's points, a chunk at a time, until they or the time run out."""
    keep_freed_memory()
    instance, counts = block.instance, Counts()
    slow = instance.problem.is_run and any(not each.vectorised for each in instance.problem.externs)
    for normals, safe in _chunks(block):
        step = _SLOW_CHUNK if slow else max(normals.shape[1], 1)
        for start in range(0, normals.shape[1], step):
            if block.deadline.passed:
                return counts
            boxes = instance.boxes(normals[:, start : start + step])
            try:
                counts.add(_count_chunk(instance, block.sides, boxes))
            except OutOfBudgetError:
                return counts
        counts.add(Counts(safe, safe))
    return counts


def _chunks(block: Block) -> Iterator[tuple[Floats, int]]:
    """Points to evaluate, and how many that were drawn with them are known to be safe."""
    instance, draw = block.instance, block.start()
    kept: list[Floats] = []
    drawn = 0
    for start in range(0, block.size, instance.chunk):
        normals = draw(min(instance.chunk, block.size - start))
        if block.screen is None:
            yield normals, 0
            continue
        drawn += normals.shape[1]
        kept.append(normals.compress(block.screen.passed(instance.scores(normals)), axis=1))
        count = sum(each.shape[1] for each in kept)
        if 2 * count >= instance.chunk or start + instance.chunk >= block.size:
            yield np.hstack(kept), drawn - count
            kept, drawn = [], 0


def _count_chunk(instance: Instance, sides: Sequence[Side], boxes: Boxes) -> Counts:
    finder = instance.problem.range
    counts = Counts(boxes.count)
    undefined: Flags | None = None
    for side in (Side.UPPER, Side.LOWER):
        if side not in sides or not boxes.count:
            continue
        found = finder.extremes(boxes, side.end, SIGN)
        failing = np.flatnonzero(found.margin <= 0)
        counts.calls = min(counts.calls + found.calls, counts.boxes * instance.calls_for(sides))
        counts.failed[side] = len(failing)
        counts.undecided[side] = 0 if found.undecided is None else int(found.undecided.sum())
        if found.undefined is not None:
            fresh = found.undefined if undefined is None else found.undefined & ~undefined
            counts.undefined += int(fresh.sum())
            counts.witness = counts.witness or found.witness
            undefined = found.undefined[failing]
        if side is Side.UPPER and not any(instance.wide):
            counts.failed[Side.LOWER] = len(failing) - counts.undefined
            break
        # Only a box that fails in part can fail in whole.
        boxes = boxes.take(failing)
    return counts


class StoppingRule:
    """Follows a count as it grows, and decides when it has done what it can."""

    def __init__(self, instance: Instance, job: Job) -> None:
        self._instance = instance
        self._settings = job.settings
        self._budget = job.budget
        self._impossible: dict[Side, bool] = {}
        self._history: list[tuple[int, dict[Side, Estimate]]] = []
        default = math.inf if job.settings.has_budget else DEFAULT_MOST_BOXES
        self.most_boxes = job.settings.samples or default

    def is_done(self, found: dict[Side, Estimate], boxes: int) -> bool:
        if not self._history or boxes >= 1.25 * self._history[-1][0]:
            self._history.append((boxes, found))
        if self._settings.target is None:
            return False
        may_give_up = not self._settings.has_budget and boxes >= DEFAULT_MOST_BOXES / 10
        return all(
            self._is_settled(side, each) or (may_give_up and each.value * boxes < _TOO_FEW_HITS)
            for side, each in found.items()
        )

    def share_done(self, found: dict[Side, Estimate], boxes: int) -> float:
        target = self._settings.target or 0.0
        by_error = min((target / max(each.relative_error, 1e-9)) ** 2 for each in found.values())
        return min(max(by_error, boxes / self.most_boxes), 1.0)

    def conclude(self, found: dict[Side, Estimate], boxes: int) -> dict[Side, Estimate]:
        return {
            side: replace(
                estimate,
                shortfall=self._shortfall(side, estimate, boxes),
                impossible=self._is_impossible(side, estimate),
                figures=(
                    *estimate.figures,
                    History([[n, each[side].value, *each[side].ci] for n, each in self._history]),
                ),
            )
            for side, estimate in found.items()
        }

    def _is_settled(self, side: Side, estimate: Estimate) -> bool:
        return estimate.meets(self._settings.target) or self._is_impossible(side, estimate)

    def _is_impossible(self, side: Side, estimate: Estimate) -> bool:
        if estimate.value > 0:
            return False
        if side not in self._impossible:
            self._impossible[side] = if_impossible(self._instance, side) is not None
        return self._impossible[side]

    def _shortfall(self, side: Side, estimate: Estimate, boxes: int) -> Shortfall | None:
        if self._settings.target is None:
            return None if boxes >= self.most_boxes else self._budget.cause
        if self._is_settled(side, estimate):
            return None
        if self._settings.samples and boxes >= self.most_boxes:
            return Stop.SAMPLES
        if self._settings.has_budget or self._budget.deadline.passed:
            return self._budget.cause
        return _Beyond.REACH
