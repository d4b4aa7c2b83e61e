"""The probability of the union of the modes, each taken as flat at its design point."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from imprel.backends.engines.form.design_points import Point
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.compiler.arrays import Floats

# The same points each time, so that the approximation does not depend on the seed.
_POINTS = 4096
# A design point with less than this share of the chief one's probability overlaps nothing.
_SLIGHT = 1e-7


def _inside(directions: Floats, distances: Floats, uniforms: Floats) -> tuple[Floats, Floats]:
    """Points in an intersection of half-spaces, and their weights, by Genz's conditioning."""
    points, weights = to_normal(uniforms), np.ones(uniforms.shape[1])
    basis = np.zeros((0, len(points)))
    for at in np.argsort(-distances).tolist():
        rest = directions[at] - basis.T @ (basis @ directions[at])
        if (length := float(np.linalg.norm(rest))) < 1e-6:
            weights *= directions[at] @ points >= distances[at] - 1e-9
            continue
        axis = rest / length
        own = axis @ points
        least = own + (distances[at] - directions[at] @ points) / length
        logs = special.log_ndtr(-least)
        points += np.outer(axis, -special.ndtri_exp(logs + special.log_ndtr(-own)) - own)
        weights, basis = weights * np.exp(logs), np.vstack([basis, axis])
    return points, weights


def contributions(points: Sequence[Point], dimension: int) -> Floats:
    """They add up to the whole. Where modes overlap, they share equally."""
    planes = []
    for point in points:
        directions = np.zeros((len(point.distances), max(dimension, 1)))
        directions[:, point.mode.rows] = point.directions
        planes.append((directions, point.distances))
    found = np.array([special.ndtr(-distances.max()) for _, distances in planes])
    chief = [at for at, each in enumerate(found) if each > _SLIGHT * found.max()]
    if len(chief) > 1 or any(len(distances) > 1 for _, distances in planes):
        # Only the span of the normals matters.
        every = np.vstack([directions for directions, _ in planes])
        _, sizes, axes = np.linalg.svd(every, full_matrices=False)
        axes = axes[: max(int((sizes > 1e-9).sum()), 1)]
        planes = [(directions @ axes.T, distances) for directions, distances in planes]
        uniforms = ShiftedSobol(len(axes), 1, np.random.default_rng(0)).next(_POINTS)
        rows = np.vstack([planes[at][0] for at in chief])
        limits = np.concatenate([planes[at][1] for at in chief])[:, None] - 1e-9
        starts = np.cumsum([0, *(len(planes[at][1]) for at in chief)])[:-1]
        for at, (directions, distances) in enumerate(planes):
            inside, weights = _inside(directions, distances, uniforms)
            if at in chief:
                weights /= np.maximum(
                    np.logical_and.reduceat(rows @ inside >= limits, starts).sum(axis=0), 1
                )
            found[at] = weights.mean()
    return found
