"""Sequential Monte Carlo in standard normal space: tempering, and subset simulation's levels.

It only finds where a target lies, and about how much it weighs. No estimate rests on it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from imprel.backends.engines.importance.densities import drawn
from imprel.backends.engines.posterior.clusters import mixture_of
from imprel.backends.numerics.intervals import effective_count
from imprel.backends.numerics.mixture import Component, Mixture, fit
from imprel.compiler.arrays import Flags, Floats, Indices

# Two rows for some points: the log weights at both ends of a bridge, or a log weight and a margin.
Measure: TypeAlias = Callable[[Floats], Floats]

# Each step keeps this share of the effective particles, and each level this share of them.
_KEPT, _LEVEL = 0.4, 0.2
_MOVES, _MOST_STEPS = 4, 400
# A level that cannot be lowered is tried this many more times.
_PATIENCE = 2
# Particles jump between the clusters that so many halvings tell apart.
_HALVINGS = 3


@dataclass(frozen=True)
class Particles:
    points: Floats
    log_mass: float
    # False if they stopped short of their target, whose mass is then likely below theirs.
    arrived: bool = True


def resampled(weights: Floats, count: int, generator: np.random.Generator) -> Indices:
    """Systematic resampling, in a random order."""
    sums = np.cumsum(weights)
    chosen = np.searchsorted(sums, (np.arange(count) + generator.random()) / count * sums[-1])
    return generator.permutation(np.minimum(chosen, len(weights) - 1))


class _Chains:
    def __init__(self, start: Particles, measure: Measure, generator: np.random.Generator) -> None:
        self.points, self.log_mass = start.points, start.log_mass
        self.state = measure(self.points)
        self._measure, self._generator, self._step = measure, generator, 0.6

    def found(self, arrived: bool) -> Particles:
        return Particles(self.points, self.log_mass, arrived)

    def advance(self, log_weights: Floats, log_target: Callable[[Floats], Floats]) -> None:
        """Reweight, resample, and move so as to keep the new target."""
        top = log_weights.max()
        weights = np.exp(log_weights - top)
        self.log_mass += top + math.log(weights.mean())
        chosen = resampled(weights, len(weights), self._generator)
        shape = fit(self.points, weights, Component(np.zeros(len(self.points))), 0.5, sharp=True)
        self.points, self.state = self.points[:, chosen], self.state[:, chosen]
        for _ in range(_MOVES if effective_count(weights) < 0.9 * len(weights) else 1):
            self._move(_wider(shape), log_target)
        if len((peaks := mixture_of(self.points, _HALVINGS)).components) > 1:
            peaks = peaks.including(Mixture(list(map(_wider, peaks.components)), peaks.shares), 0.5)
            for _ in range(_MOVES):
                self._jump(peaks, log_target)

    def _jump(self, peaks: Mixture, log_target: Callable[[Floats], Floats]) -> None:
        """Independent draws. Without them, the shares of separate peaks drift until one is lost."""
        trial = drawn(peaks, peaks.dimension, self.points.shape[1], self._generator)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._accept(
                trial, np.log(peaks.weights(trial) / peaks.weights(self.points)), log_target
            )

    def _accept(self, trial: Floats, gain: Floats, log_target: Callable[[Floats], Floats]) -> Flags:
        """Metropolis' rule. `gain` is its logarithm for the standard normal alone."""
        state = self._measure(trial)
        with np.errstate(invalid="ignore"):
            gain = gain + log_target(state) - log_target(self.state)
        taken = np.log(self._generator.random(len(gain))) < gain
        order = self._generator.permutation(len(gain))
        self.points = np.where(taken, trial, self.points)[:, order]
        self.state = np.where(taken, state, self.state)[:, order]
        return taken

    def _move(self, shape: Component, log_target: Callable[[Floats], Floats]) -> None:
        """Crank-Nicolson steps about the fitted normal; and differences, which suit each peak."""
        generator, points = self._generator, self.points
        dimension, count = points.shape
        steps = np.minimum(self._step * 4 ** generator.uniform(-1, 1, count), 1)
        white = _whitened(shape, points)
        moved = np.sqrt(1 - steps**2) * white + steps * generator.standard_normal(points.shape)
        trial, gain = shape.place(moved), (_squares(moved) - _squares(white)) / 2
        some = count // 3
        first, second = generator.integers(count, size=(2, some))
        sizes = 30 ** -generator.random(some) * 2 / math.sqrt(dimension)
        trial[:, :some] = points[:, :some] + sizes * (points[:, first] - points[:, second])
        gain[:some] = 0
        taken = self._accept(trial, gain + (_squares(points) - _squares(trial)) / 2, log_target)
        self._step = min(self._step * math.exp(2 * (taken[some:].mean() - 0.35)), 2)


def _wider(each: Component) -> Component:
    """For the tails of a target that is cut off on one side, which a fitted normal lacks."""
    if each.spreads is None:
        return each
    # Along many axes at once, a much wider one would never land on the target.
    factor = 1 + 1.5 / math.sqrt(max((each.spreads < 1).sum(), 1))
    spreads = np.minimum(factor * each.spreads, np.maximum(each.spreads, 1.2))
    return Component(each.mean, 1.0, each.axes, spreads)


def _squares(points: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", points, points))


def _whitened(shape: Component, points: Floats) -> Floats:
    offsets = points - shape.mean[:, None]
    if shape.axes is None or shape.spreads is None:
        return offsets
    return np.asarray(offsets + (shape.axes.T * (1 / shape.spreads - 1)) @ (shape.axes @ offsets))


def tempered(start: Particles, measure: Measure, generator: np.random.Generator) -> Particles:
    """From the first log weight, which they follow, to the second."""
    chains, done = _Chains(start, measure, generator), 0.0
    for _ in range(_MOST_STEPS):
        alive = np.isfinite(chains.state).all(axis=0)
        if not alive.any():
            break
        rises = np.full(chains.state.shape[1], -np.inf)
        rises[alive] = chains.state[1, alive] - chains.state[0, alive]
        step = _longest_step(rises[alive], 1 - done, _KEPT * alive.sum())
        done = 1.0 if step == 1 - done else done + step

        def log_target(state: Floats, done: float = done) -> Floats:
            return state[1] if done == 1 else (1 - done) * state[0] + done * state[1]

        chains.advance(step * rises, log_target)
        if done == 1:
            return chains.found(True)
    return chains.found(False)


def _longest_step(logs: Floats, most: float, kept: float) -> float:
    """The greatest power of some weights that leaves them worth so many."""
    logs = logs - logs.max()
    if effective_count(np.exp(most * logs)) >= kept:
        return most
    low, high = math.log(min(most, 0.1 / -logs.min())), math.log(most)
    for _ in range(14):
        middle = low / 2 + high / 2
        enough = effective_count(np.exp(math.exp(middle) * logs)) >= kept
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)


def descended(
    start: Particles, measure: Measure, floor: float, generator: np.random.Generator
) -> Particles:
    """To where the margin is at most zero, unless their log mass falls below the floor first."""
    chains, level, stalls = _Chains(start, measure, generator), math.inf, 0
    while chains.log_mass > floor and stalls <= _PATIENCE:
        margins = chains.state[1]
        lower = margins[margins < level]
        wanted = np.partition(margins, at := int(_LEVEL * len(margins)))[at]
        stalls = 0 if len(lower) else stalls + 1
        if len(lower):
            level = max(min(float(wanted), float(lower.max())), 0.0)

        def log_target(state: Floats, level: float = level) -> Floats:
            return np.where(state[1] <= level, state[0], -np.inf)

        chains.advance(np.where(margins <= level, 0.0, -np.inf), log_target)
        if not level:
            return chains.found(True)
    return chains.found(False)
