"""Independent proposals from half-spaces that nearly match a level of subset simulation.

A local chain forgets its start slowly and seldom crosses between regions, so a region that matters
only at the later levels is easily lost. An accepted jump forgets everything at once.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from imprel.compiler.arrays import Flags, Floats, Indices

# These two keep the fit cheaper than the level that it serves.
_MOST_PLANES = 4
_MOST_FITTED = 600
# The share of the level's surface that may stick out of a half-space.
_LEFT_OUT = 0.01
# Shares of the half-spaces that the level fills, and so about the share of jumps accepted.
_GOOD_FIT = 0.65
_LEAST_FIT = 0.2
# With fewer, the normal of a plane is mostly noise.
_SAMPLES_PER_DIMENSION = 8


@dataclass(frozen=True)
class HalfSpaces:
    """The sets `normal @ u >= offset`, one for each row."""

    normals: Floats
    offsets: Floats

    @property
    def masses(self) -> Floats:
        return special.ndtr(-self.offsets)

    def propose(self, states: Floats, generator: np.random.Generator) -> Floats:
        """A Metropolis-Hastings step for the standard normal. A state outside them all stays."""
        count, masses = states.shape[1], self.masses
        pick, depth, luck = 1 - generator.random((3, count))
        edges = masses.cumsum()
        chosen = _count(edges[:-1, None] < pick * edges[-1])
        normals = self.normals.T.take(chosen, axis=1)
        fresh = generator.standard_normal(states.shape)
        along = -special.ndtri(depth * masses.take(chosen))
        normals *= along - np.einsum("ij,ij->j", normals, fresh)
        fresh += normals
        accepted = luck * np.maximum(self._covering(fresh), 1) <= self._covering(states)
        return np.where(accepted, fresh, states)

    def _covering(self, points: Floats) -> Indices:
        return _count(self.normals @ points >= self.offsets[:, None])


def _count(flags: Flags) -> Indices:
    """In each column of a few rows. Summing them as bytes is several times faster."""
    return flags.view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.intp)


def fit_half_spaces(
    states: Floats, margins: Floats, threshold: float, probability: float
) -> tuple[HalfSpaces, float] | None:
    """Half-spaces around the next level, which has this probability, and the share it fills.

    They are fitted to the samples just outside the level. Fitted to its seeds, they would hug them
    and push the chains too deep.
    """
    outside = np.flatnonzero((margins >= threshold) & (margins < 1e100))
    count = min(2 * (len(margins) - len(outside)), max(_MOST_FITTED, 12 * len(states)))
    if not max(_SAMPLES_PER_DIMENSION * len(states), 40) <= count < len(outside):
        return None
    chosen = outside[np.argpartition(margins[outside], count)[:count]]
    states, heights = states.take(chosen, axis=1), margins[chosen] - threshold
    directions = states / np.maximum(np.linalg.norm(states, axis=0), 1e-9)
    centres = directions.mean(axis=1)[None, :]
    best, best_fit = None, _LEAST_FIT
    for _ in range(_MOST_PLANES):
        centres, groups = _cluster(directions, centres)
        members = (each for each in map(np.flatnonzero, groups) if len(each))
        if planes := [_plane(states.take(each, axis=1), heights[each]) for each in members]:
            found = HalfSpaces(*map(np.array, zip(*planes, strict=True)))
            fit = probability / max(float(found.masses.sum()), 1e-300)
            if 1.1 * best_fit < fit < 1.5:
                best, best_fit = found, fit
        if best_fit >= _GOOD_FIT:
            break
        loneliest = (centres @ directions).max(axis=0).argmin()
        centres = np.vstack([centres, directions[:, loneliest]])
    return None if best is None else (best, best_fit)


def _cluster(directions: Floats, centres: Floats) -> tuple[Floats, list[Flags]]:
    """One step of k-means on the sphere. More would let a large group swallow a small one."""
    groups = (centres @ directions).argmax(axis=0) == np.arange(len(centres))[:, None]
    sums = groups @ directions.T
    return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-9), list(groups)


def _plane(states: Floats, heights: Floats) -> tuple[Floats, float]:
    """The half-space beyond a group of points whose margins are `heights` above the threshold."""
    dimension, count = states.shape
    mean = states.sum(axis=1) / count
    centred = states - mean[:, None]
    normals = [mean]
    if count >= 4 * dimension + 4:
        # The points lie in a slab along the surface, whose normal is where they scatter least.
        scatter = centred @ centred.T
        scatter.flat[:: dimension + 1] += 1e-9
        normals.append(np.linalg.solve(scatter, mean))
    units = np.array([each / (math.sqrt(each @ each) or 1.0) for each in normals])
    along = units @ states
    deviations = heights - heights.sum() / count
    if (squares := float(deviations @ deviations)) > 0:
        along -= np.minimum(along @ deviations / squares, 0)[:, None] * heights
    rank = int(_LEFT_OUT * count)
    offsets = np.partition(along, rank)[:, rank]
    return units[offsets.argmax()], float(offsets.max())
