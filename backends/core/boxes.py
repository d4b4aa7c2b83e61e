"""Batches of boxes, and what a range finder says of them."""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from imprel.compiler.arrays import Flags, Floats, Indices, Intervals


class End(enum.IntEnum):
    """Which extreme is wanted. Multiplying by it turns either into a minimum."""

    LEAST = 1
    GREATEST = -1

    @property
    def threshold(self) -> float:
        """The multiplied quantity is at or below this where a point fails (LEAST) or is safe."""
        return 0.0 if self is End.LEAST else -math.ulp(0.0)


@dataclass(frozen=True)
class Boxes:
    """One side for each input of a quantity. A side that all boxes share may be a scalar."""

    sides: Sequence[Intervals]
    count: int

    def take(self, chosen: Indices) -> "Boxes":
        return Boxes([take_side(side, chosen) for side in self.sides], len(chosen))


def take_side(side: Intervals, chosen: Indices) -> Intervals:
    low = side[0][chosen] if np.ndim(side[0]) else side[0]
    if side[0] is side[1]:
        return low, low
    return low, side[1][chosen] if np.ndim(side[1]) else side[1]


@dataclass(frozen=True)
class Accuracy:
    """How closely an extreme is wanted: within `absolute`, or `relative` times its size."""

    relative: float
    absolute: float = 0.0
    # Stop as soon as it is known which side of zero the extreme is on.
    sign_only: bool = False


SIGN = Accuracy(1.0, sign_only=True)
# The right sign, and a size good enough to steer a sampler.
GUIDE = Accuracy(0.25)


@dataclass(frozen=True)
class Extremes:
    """Each box's extreme lies between `attained`, from inside, and `enclosing`, from outside.

    An undefined point counts as -inf for the least value and +inf for the greatest.
    """

    attained: Floats
    enclosing: Floats
    # Where an undefined point was met, or None if nowhere, and the inputs at one such point.
    undefined: Flags | None = None
    witness: tuple[float, ...] | None = None
    # What it cost: one for each box of a formula, or a black box's true runs.
    calls: int = 0

    @staticmethod
    def join(parts: Sequence["Extremes"]) -> "Extremes":
        if len(parts) < 2:
            return parts[0] if parts else Extremes(np.zeros(0), np.zeros(0))
        flags = [
            np.zeros(len(p.attained), bool) if p.undefined is None else p.undefined for p in parts
        ]
        return Extremes(
            np.concatenate([each.attained for each in parts]),
            np.concatenate([each.enclosing for each in parts]),
            np.concatenate(flags),
            next((each.witness for each in parts if each.witness), None),
        )

    @property
    def undecided(self) -> Flags | None:
        """Where the sign is still open, or None if it cannot be."""
        if self.attained is self.enclosing:
            return None
        return (self.attained <= 0) != (self.enclosing <= 0)

    @property
    def margin(self) -> Floats:
        """The extreme, with each open sign settled in the way that widens the bounds."""
        undecided = self.undecided
        if undecided is None:
            return self.attained
        return np.where(undecided, self.enclosing, self.attained)


class ValueSource(enum.Enum):
    """Where a range gets its values. `Problem` says what follows from that."""

    FORMULA = enum.auto()
    RUNS = enum.auto()
    # It holds only for boxes like those that it was trained on.
    PREDICTOR = enum.auto()
    # It costs no runs, so samples of it are cheap, but it can prove nothing.
    SURROGATE = enum.auto()


class Range(Protocol):
    """Finds the extremes of one quantity. It is picklable and safe to share between threads."""

    @property
    def proved(self) -> bool:
        """Whether `enclosing` truly encloses, rather than resting on a search."""

    @property
    def source(self) -> ValueSource: ...

    @property
    def directions(self) -> Sequence[int | None]:
        """For each input, +1 if the quantity never falls as it rises, -1 if it never rises."""

    def calls_per_box(self, wide: Sequence[bool]) -> int:
        """The most calls that one extreme can cost, given which sides are wider than a point."""

    def is_direct(self, wide: Sequence[bool]) -> bool:
        """Whether extremes come exactly, with no search or bisection."""

    def extremes(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes: ...
