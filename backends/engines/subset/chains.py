"""Markov chains that leave the standard normal, cut to a region, unchanged. All move at once."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from imprel.backends.core.event import Event
from imprel.backends.numerics.geometry import reflect
from imprel.compiler.arrays import Floats, Indices


class Kernel(Protocol):
    def start(self, seeds: Floats, families: Indices) -> None:
        """Prepare for a new level. Seeds of one family come from the same chain."""

    def propose(self, states: Floats, generator: np.random.Generator) -> Floats: ...

    def adapt(self, accepted: float, step: int) -> None:
        """Learn from the share of proposals that stayed in the region."""


class _Shape:
    """Spreads along and across the seeds' mean direction, when they have one.

    A region is thin along it and wide across it, whichever way the axes lie.
    """

    def __init__(self) -> None:
        self.spreads = np.ones((1, 1))
        self._direction: Floats | None = None

    def fit(self, seeds: Floats) -> None:
        mean = seeds.mean(axis=1)
        length = float(np.linalg.norm(mean))
        spreads = seeds.std(axis=1, keepdims=True)
        self._direction = None
        if length > 1 and len(mean) > 1:
            turned = reflect(mean / length, seeds).std(axis=1, keepdims=True)
            if turned[0] < 0.8 * spreads.min():
                self._direction, spreads = mean / length, turned
        # Seeds that are all one point have no spread to go by.
        self.spreads = np.where(spreads > 1e-12, spreads, self.spreads)

    def move(self, states: Floats, scale: float, generator: np.random.Generator) -> Floats:
        steps = np.minimum(scale * self.spreads, 1.0)
        turned = states if self._direction is None else reflect(self._direction, states)
        moved = np.sqrt(1 - steps**2) * turned + steps * generator.standard_normal(states.shape)
        return moved if self._direction is None else reflect(self._direction, moved)


class ConditionalSampling:
    """Adaptive conditional sampling (Alvarez et al. 2018, algorithm 2).

    Each half of the chains takes its steps from the other half's seeds. A direction that a seed
    helped to fit leans towards it, and with many inputs that drives the chains too deep.
    """

    _BEST_ACCEPTANCE = 0.44

    def __init__(self, *, is_guide: bool = False) -> None:
        """A guide only finds regions for another method, and is better served by all its seeds."""
        self._scale, self._halves = 0.6, 1 if is_guide else 2
        self._shapes = _Shape(), _Shape()
        self._is_odd = np.zeros(1, dtype=bool)

    def start(self, seeds: Floats, families: Indices) -> None:
        self._is_odd = np.unique(families, return_inverse=True)[1] % self._halves == 1
        for shape, others in zip(self._shapes, (self._is_odd, ~self._is_odd), strict=True):
            shape.fit(seeds.compress(others, axis=1) if others.any() else seeds)

    def propose(self, states: Floats, generator: np.random.Generator) -> Floats:
        is_odd, moved = np.resize(self._is_odd, states.shape[1]), np.empty_like(states)
        for shape, own in zip(self._shapes, (~is_odd, is_odd), strict=True):
            moved[:, own] = shape.move(states.compress(own, axis=1), self._scale, generator)
        return moved

    def adapt(self, accepted: float, step: int) -> None:
        change = math.exp((accepted - self._BEST_ACCEPTANCE) / math.sqrt(step))
        self._scale = min(self._scale * change, 1 / min(x.spreads.min() for x in self._shapes))


class ModifiedMetropolis:
    """Au and Beck's walk, one component at a time, with a uniform proposal of width 2."""

    def start(self, seeds: Floats, families: Indices) -> None:
        pass

    def propose(self, states: Floats, generator: np.random.Generator) -> Floats:
        moved = states + generator.uniform(-1, 1, states.shape)
        kept = 2 * generator.standard_exponential(states.shape) > moved**2 - states**2
        return np.where(kept, moved, states)

    def adapt(self, accepted: float, step: int) -> None:
        pass


def spread_within(event: Event, failures: Floats, generator: np.random.Generator) -> Floats:
    """Independent samples of the region that holds some failing points, by differential evolution.

    Each chain steps by the difference of two others (ter Braak 2006), so that together they grow to
    the region's shape, however thin it is and whichever way it lies.
    """
    dimension = event.dimension
    count, stride = min(max(256, 8 * dimension), 1024), 1.7 / math.sqrt(dimension)
    states = failures[:, generator.integers(failures.shape[1], size=count)]
    for _ in range(min(40 + 12 * dimension, 600)):
        first, second = generator.integers(count, size=(2, count))
        jitter = 10 ** generator.uniform(-5, -1, count) * generator.standard_normal(states.shape)
        moved = states + stride * (states[:, first] - states[:, second]) + jitter
        kept = 2 * generator.standard_exponential(count) > (moved**2 - states**2).sum(axis=0)
        kept[kept] = event.fails(moved[:, kept])
        states[:, kept] = moved[:, kept]
    return states


KERNELS: dict[str, Callable[[], Kernel]] = {
    "conditional": ConditionalSampling,
    "metropolis": ModifiedMetropolis,
}
