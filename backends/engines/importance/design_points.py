"""Finds the regions of failure without trusting the slope of the limit state near the origin.

Samples much wider than the standard normal land in every region that is not small, whatever the
limit state does on the way. Each then moves to its region's nearest point: the design point.
"""

import math

import numpy as np
from scipy import special

from imprel.backends.core.event import Event
from imprel.compiler.arrays import Flags, Floats

# Standard deviations of the wide samples. At the last, failures at 37 are seen.
WIDTHS = (1.0, 1.5, 2.2, 3.3, 5.0, 7.5, 11.0, 16.0)
# When this share of two widths in a row fails, wider samples show nothing new.
ENOUGH_FAILING = 0.04
# Each becomes a component, and the cost of a weight grows with their number.
_MOST_CENTRES = 400
# Unit normals this close cover each other well.
_SAME_CENTRE = 0.8
# A point that a step brings no nearer than this has arrived.
_SLIGHT_GAIN = 0.03
# For slopes in standard normal space: small beside any curvature, and well above rounding.
_DIFFERENCE_STEP = 1e-3


def wide_failures(event: Event, size: int, generator: np.random.Generator) -> Floats:
    """Failing points from ever wider samples, the narrowest first."""
    found = []
    for width in WIDTHS:
        points = width * generator.standard_normal((event.dimension, size))
        found.append(points[:, event.fails(points)])
        shares = [each.shape[1] / size for each in found[-2:]]
        if min(shares) >= ENOUGH_FAILING and (len(shares) == 2 or shares[0] >= 0.25):
            break
    return np.hstack(found)


def find_design_points(
    event: Event, failures: Floats, probability: float, rounds: int = 8
) -> Floats:
    """A point for each region that could hold a share of this probability, nearest first."""
    batch = int(np.clip(2000 // event.dimension, 8, 32))
    centres = np.zeros((event.dimension, 0))
    for round_ in range(rounds):
        count, known = failures.shape[1], _weighty(centres, probability).shape[1]
        if not count or centres.shape[1] >= _MOST_CENTRES:
            break
        # Mostly early ones, since they come from narrower samples.
        size = min(batch * (1 + round_), count)
        chosen = np.unique((count * np.linspace(0, 1, size, endpoint=False) ** 2).astype(int))
        nearest = nearest_failures(event, failures[:, chosen])
        centres = distinct(np.hstack([centres, nearest]))
        rest = np.delete(failures, chosen, axis=1)
        failures = rest[:, ~explained_by(event, centres, rest)]
        # Design points that explain no other failure lie on a surface that has endless ones.
        endless = rest.shape[1] - failures.shape[1] < len(chosen) / 4
        if endless or _weighty(centres, probability).shape[1] <= known:
            break
    return _weighty(centres, probability)


def explained_by(event: Event, centres: Floats, failures: Floats, leeway: float = 0.05) -> Flags:
    """Which failures lie beyond a design point, with failure on the way there too."""
    lengths = np.maximum(np.linalg.norm(centres, axis=0), 1e-9)[:, None]
    beyond = centres.T @ failures / lengths - lengths
    explained = beyond.max(axis=0, initial=-np.inf) >= -0.5
    owners = (centres * (1 + leeway / lengths.T))[:, beyond.argmax(axis=0)[explained]]
    explained[explained] = event.fails(0.7 * owners + 0.3 * failures[:, explained])
    return explained


def distinct(points: Floats) -> Floats:
    """The points, nearest to the origin first, less those close to an earlier one."""
    points = points[:, np.argsort(np.linalg.norm(points, axis=0), kind="stable")]
    kept = np.ones(points.shape[1], dtype=bool)
    for index in range(points.shape[1]):
        if kept[index]:
            gaps = np.linalg.norm(points[:, index + 1 :] - points[:, index, None], axis=0)
            kept[index + 1 :] &= gaps > _SAME_CENTRE
    return points[:, kept]


def _weighty(centres: Floats, probability: float) -> Floats:
    lengths = np.linalg.norm(centres, axis=0)
    if not len(lengths):
        return centres
    half_spaces = special.ndtr(-lengths)
    return centres[:, half_spaces >= 1e-5 * min(probability, half_spaces.max())]


def nearest_failures(event: Event, points: Floats) -> Floats:
    """Move failing points towards the origin for as long as they keep failing."""
    points = points.copy()
    active = np.arange(points.shape[1])
    for _ in range(12):
        current = points[:, active]
        trials = _along_slope(event, current)
        lengths = np.linalg.norm(trials, axis=0)
        before = np.linalg.norm(current, axis=0)
        failing = lengths < before
        failing[failing] = event.fails(trials[:, failing])
        lengths = np.where(failing, lengths, np.inf)
        best, columns = lengths.argmin(axis=0), np.arange(len(active))
        gains = before - lengths[best, columns]
        points[:, active] = np.where(gains > 0, trials[:, best, columns], current)
        active = active[gains >= _SLIGHT_GAIN]
        if not len(active):
            break
    return points


def _along_slope(event: Event, points: Floats) -> Floats:
    """Steps towards where the tangent plane of the failure surface is nearest to the origin."""
    dimension, count = points.shape
    offsets = _DIFFERENCE_STEP * np.eye(dimension, dimension + 1)
    group = max(2**20 // offsets.size, 1)
    margins = np.vstack(
        [
            event.margin((part[:, :, None] + offsets[:, None, :]).reshape(dimension, -1)).reshape(
                -1, dimension + 1
            )
            for part in np.array_split(points, math.ceil(count / group), axis=1)
        ]
    ).T
    with np.errstate(all="ignore"):
        slopes = (margins[:-1] - margins[-1]) / _DIFFERENCE_STEP
        steepness = np.linalg.norm(slopes, axis=0)
        uphill = slopes / steepness
        nearest = ((uphill * points).sum(axis=0) - margins[-1] / steepness) * uphill
        # A curved surface leaves the plane, so some steps aim beyond it.
        aims = [nearest - beyond * uphill - points for beyond in (0.02, 0.4)]
        steps = np.stack([points + x * aim for x in (1.0, 0.5, 0.2) for aim in aims], axis=1)
        return np.where(np.isnan(steps), 1e6, steps).clip(-1e6, 1e6)


def rough_probability(
    event: Event, size: int, guess: float, generator: np.random.Generator
) -> float:
    """An estimate from one wide sample. It is unbiased, but of use only in a few dimensions."""
    radius = max(-float(special.ndtri(min(guess, 0.5))), 1.5)
    width = math.sqrt(1 + radius**2 / min(event.dimension + 1, 4))
    points = width * generator.standard_normal((event.dimension, size))
    squares = (points[:, event.fails(points)] ** 2).sum(axis=0)
    return (
        float(np.exp(event.dimension * math.log(width) - squares * (1 - width**-2) / 2).sum())
        / size
    )
