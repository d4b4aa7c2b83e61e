"""The learning function, which picks the runs that most narrow the bands of the bounds."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.censored import Classifier
from imprel.backends.surrogates.kriging.composition import Composition
from imprel.backends.surrogates.kriging.emulator import Emulator
from imprel.backends.surrogates.kriging.model_selection import Process
from imprel.backends.surrogates.kriging.trackers import Tracker
from imprel.compiler.arrays import Floats

# Few enough that their full covariance matrix is cheap to form for every batch.
_CANDIDATES, _LOOKOUT_STRIDE = 384, 4
# A squared distance below this is rounding: the point has been run already.
_SAME_POINT = 1e-12

# The name of a black box, and one of its outputs or the number of an edge, counted from -1 down.
_Source: TypeAlias = tuple[str, int]


@dataclass(frozen=True)
class _Drawn:
    tracker: Tracker
    points: Floats
    # Each point's share of all the doubt, and its own doubt, when it was drawn.
    shares: Floats
    doubts: Floats


class Candidates:
    """Points drawn in proportion to their weight times their doubt."""

    def __init__(self, trackers: Sequence[tuple[Tracker, float]], generator: Generator) -> None:
        """Each tracker comes with how much its doubt matters."""
        masses = [x * each.weights * (each.doubts + 1e-200) / each.scale for each, x in trackers]
        sums = np.cumsum(np.concatenate(masses))
        marks = (generator.random() + np.arange(_CANDIDATES)) / _CANDIDATES * sums[-1]
        counts = np.bincount(np.searchsorted(sums[:-1], marks), minlength=len(sums))
        self._spared: set[str] = set()
        self._drawn, splits = [], np.cumsum(list(map(len, masses)))[:-1]
        for (tracker, _), own in zip(trackers, np.split(counts, splits), strict=True):
            if (chosen := np.flatnonzero(own)).size:
                shares, doubts = own[chosen] / _CANDIDATES, tracker.doubts[chosen]
                self._drawn.append(_Drawn(tracker, tracker.points[:, chosen], shares, doubts))

    def spare(self, emulator: Emulator) -> None:
        """Its runs have been requested, so the other black boxes come next."""
        self._spared.add(emulator.extern.name)

    def pick(self, count: int, generator: Generator) -> tuple[Emulator, Floats, float]:
        """The black box that causes most doubt, its next runs, and the share of doubt left."""
        found: dict[_Source, list[tuple[Floats, Floats]]] = defaultdict(list)
        left, emulators = 0.0, self._drawn[0].tracker.surface.emulators
        for each in self._drawn:
            surface = each.tracker.surface
            now = each.tracker.doubt(surface.band(each.points, each.tracker.end))
            masses = each.shares * np.minimum((now + 1e-200) / (each.doubts + 1e-200), 3)
            left += float(masses.sum())
            for source, arguments, shares in _causes(surface, each.points):
                found[source].append((arguments, masses * shares))
        name, part = source = max(
            found, key=lambda x: sum(y.sum() for _, y in found[x]) - 9 * (x[0] in self._spared)
        )
        emulator, (arguments, masses) = (
            emulators[name],
            map(np.hstack, zip(*found[source], strict=True)),
        )
        if part >= 0 and emulator.single_out(part, generator):
            return self.pick(count, generator)
        usable = np.isfinite(arguments).all(axis=0)
        points, masses = arguments[emulator.varying][:, usable], masses[usable]
        if part < 0:
            edge = emulator.edges[~part]
            coordinates, process = edge.coordinates, edge.process
        else:
            response = emulator.response_of(part)
            labels = (
                response.jump.holds(points, 0) if response.jump else np.zeros(len(masses), bool)
            )
            label = masses[labels].sum() > masses[~labels].sum()
            points, masses = points[:, labels == label], masses[labels == label]
            if not ((fit := response.sides[int(label)].fit) and masses.size):
                return emulator, emulator.points[:, :0], left
            coordinates, process = fit.scaling.coordinates, fit.process  # type: ignore[assignment]
        scaled, taken = (
            coordinates.scale(points),
            coordinates.scale(emulator.points[emulator.varying]),
        )
        lookouts = process.lookouts(scaled[:, ::_LOOKOUT_STRIDE])
        masses = np.pad(masses, (0, lookouts.shape[1]))
        chosen = _by_variance_reduction(
            process, np.hstack([scaled, lookouts]), masses, taken, count
        )
        picks = np.hstack([points, coordinates.restore(lookouts)])[:, chosen]
        return emulator, emulator.in_full(picks), left


def _causes(surface: Composition, points: Floats) -> Iterator[tuple[_Source, Floats, Floats]]:
    """Each output and edge, with its arguments and its share of the doubt at each point."""
    values, sides, near_an_edge = surface.bands(points)
    calls, mean, effects = surface.circuit.calls, surface.value(values), []
    for slot in calls:
        moved = [_with(surface, values, slot, end) - mean for end in sides[slot]]
        effects.append(np.nan_to_num(np.abs(moved), nan=0.0).clip(0, 1e100).max(axis=0) + 1e-200)
    shares, arguments = effects / np.sum(effects, axis=0), dict[int, Floats]()
    for (slot, call), share in zip(calls.items(), shares, strict=True):
        emulator = surface.emulators[call.extern.name]
        if call.first == slot:
            arguments[slot] = call.rows(values, len(mean)).T
            for at, edge in enumerate(emulator.edges):
                chances = _chances(edge, np.nan_to_num(arguments[slot][emulator.varying]))
                yield (call.extern.name, ~at), arguments[slot], near_an_edge * chances
        # A fifth is kept, since the values may be in doubt near an edge too.
        yield (
            (call.extern.name, call.output),
            arguments[call.first],
            share * (1 - 0.8 * near_an_edge),
        )


def _chances(edge: Classifier, points: Floats) -> Floats:
    """From a half in the middle of the band about an edge, to 0 outside it; and times four."""
    return np.asarray(4 * special.ndtr(-2 * np.abs(edge.scores(points))))


def _with(surface: Composition, values: list[Floats], slot: int, value: Floats) -> Floats:
    """The quantity, with one call at another value."""
    values = [*values[:slot], value, *values[slot + 1 :]]
    for later, call in surface.circuit.calls.items():
        if slot in call.effects:
            values[later] = surface.estimates(call, call.rows(values, len(value)).T)[call.output]
    return surface.value(values)


def _by_variance_reduction(
    process: Process, points: Floats, masses: Floats, taken: Floats, count: int
) -> list[int]:
    """Each pick most reduces the candidates' standard deviations, given the picks before it."""
    deviation, covariance = process.predict(points)[1], process.covariance(points)
    visibility = process.visibility(points)
    free = squared_distances(taken, points).min(axis=0) > _SAME_POINT
    chosen: list[int] = []
    while len(chosen) < count and free.any():
        variances = np.maximum(np.diag(covariance), 1e-12 * deviation**2)
        explained = np.minimum(covariance**2 / np.outer(variances, variances), 1)
        gains = (1 - np.sqrt(1 - explained)) @ (masses * np.sqrt(variances) / deviation)
        chosen.append(pick := int(np.where(free, gains * visibility, -1).argmax()))
        covariance -= np.outer(covariance[pick], covariance[pick]) / variances[pick]
        free &= squared_distances(points[:, [pick]], points)[0] > _SAME_POINT
    return chosen
