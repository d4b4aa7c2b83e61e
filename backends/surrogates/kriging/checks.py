"""Runs that look for what a surrogate is wrongly sure of.

Learning goes where the surrogate admits doubt, so it cannot show that. These runs go far out, over
the likely region, and at random near failure.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.core.boxes import End
from imprel.backends.surrogates.kriging.campaign import Campaign, Purpose
from imprel.backends.surrogates.kriging.composition import VAST, Composition
from imprel.backends.surrogates.kriging.coordinates import MANY_INPUTS, ends_within
from imprel.backends.surrogates.kriging.peaks import unclimbed_peaks
from imprel.backends.surrogates.kriging.placement import Placement, corners
from imprel.backends.surrogates.kriging.trackers import LIKELY, Tracker, ValueTracker
from imprel.compiler.arrays import Flags, Floats

# In standard deviations. The probability beyond this is under 1e-15.
FARTHEST_EXPLORED = 8.0
# How far the tails of a mean are explored.
_OF_A_MEAN = 4.5
# Each exploration costs two runs an input, so four take about a third of the default budget.
_MOST_EXPLORATIONS = 4
# Beyond the exploration's radius. A mode further out holds under a twentieth of the probability.
_FURTHER = 0.5
# In half-widths of the band: no process that describes its response is this far off.
_SKIRT = 10.0
# A fit gives an idle input less than this share of the effect of the strongest. It is among the
# weakest few, and one is enough to raise the doubt.
_SLIGHT, _MOST_SUSPECTS = 0.02, 4


@dataclass(frozen=True)
class Test:
    near: int
    likely: int
    far: int
    is_passed: bool
    # The bounds at the time.
    bounds: Sequence[float]


class Checks:
    """Of one quantity. Each method makes its runs, unless they have been made already."""

    def __init__(
        self, trackers: Sequence[Tracker], campaign: Campaign, random: Callable[[str], Generator]
    ) -> None:
        """The trackers are those of its bounds, and the last is of the upper."""
        self._trackers, self._campaign, self._random = trackers, campaign, random
        self._surface: Composition = trackers[0].surface
        self.placement = Placement(self._surface.problem)
        self._of_values = isinstance(trackers[0], ValueTracker)
        self.is_explored = False
        self._radii: list[float] = []
        self._surprised, self._moved_alone = False, set[int]()

    @property
    def radius(self) -> float:
        """How far out another failure region would matter."""
        if self._of_values:
            return _OF_A_MEAN
        lower, upper = (-special.ndtri(self._trackers[at].band[LIKELY]) for at in (0, -1))
        return float(np.clip(min(lower, max(upper, 0) + 2.5) + 0.4, 2.5, FARTHEST_EXPLORED))

    def probes(self, radius: float) -> Floats:
        known = self._trackers[-1].proposal
        generator = self._random(f"probes {len(self._radii)} {round(radius)}")
        return self.placement.exploration_points(
            radius, known.centres[:, known.shares > 0.15], generator
        )

    def explore(self) -> None:
        """Looks for other failure regions, as far out as they matter."""
        radius = self.radius
        is_new = all(abs(radius - each) > 1 for each in self._radii)
        if not (is_new or self._surprised) or len(self._radii) == _MOST_EXPLORATIONS:
            return
        points = np.hstack([self.probes(radius), self._deep_failure()[:, : int(is_new)]])
        self._radii.append(radius)
        least = self._surface.band(points, End.LEAST)[2]
        values = self._surface.value(self._campaign.ask(self._surface, points, Purpose.EXPLORATION))
        self.is_explored |= not self._campaign.requests
        # A failure where the surrogate was sure of safety suggests that there are more to find.
        self._surprised = not self._of_values and bool(((least > 0) & (values <= 0)).any())

    def _deep_failure(self) -> Floats:
        """A point deep in the failure region: solvers crash there, but learning never goes."""
        tracker = self._trackers[0 if self._trackers[0].band[LIKELY] else -1]
        if not tracker.proposal.shares.size:
            return tracker.points[:, :0]
        centre = tracker.proposal.centres[:, [tracker.proposal.shares.argmax()]]
        # About one failure in twenty is further out than this.
        normals = centre * (1 + 2 / max(float((centre**2).sum()), 1.0))
        return np.asarray(np.mean(corners(tracker.instance(), normals), axis=0))

    def move_alone(self) -> None:
        """Moves inputs one at a time, if a response is a system or seems not to use them."""
        surface, rows = self._surface, {row for _, row in self._weak_inputs()}
        for call in surface.circuit.calls.values():
            fits = (x.fit for x in surface.emulators[call.extern.name].regressions)
            if len(call.reads) <= MANY_INPUTS and any(x and x.process.has_kinks for x in fits):
                rows |= {row for row in call.effects if row < surface.circuit.input_count}
        if new := sorted(rows - self._moved_alone):
            self._moved_alone.update(new)
            points = self.placement.along_axes(new, self.radius)
            self._campaign.ask(surface, points[:, self._is_safe(points)], Purpose.EXPLORATION)

    def climb_peaks(self, ends: Sequence[End]) -> None:
        """Of each output, along the inputs that are only known to lie in a range."""
        surface, points = self._surface, self.placement.at_medians(self._random("medians"))
        slots = surface.slots(points, surface.estimates)
        for slot, call in surface.circuit.calls.items():
            emulator, way = surface.emulators[call.extern.name], surface.circuit.effects.get(slot)
            medians = call.rows(slots, points.shape[1]).T[emulator.varying]
            medians = medians[:, np.isfinite(medians).all(axis=0)]
            response = emulator.responses.get(call.output)
            for side in response.sides if response and medians.size else ():
                if side.fit and not side.noise:
                    coordinates = side.fit.scaling.coordinates
                    known = map(coordinates.scale, (medians, emulator.points[emulator.varying]))
                    own = [End(way * each) for each in ends] if way else list(End)
                    tops = unclimbed_peaks(side.fit.process, own, *known)
                    self._campaign.run(
                        emulator, emulator.in_full(coordinates.restore(tops)), Purpose.EXPLORATION
                    )

    def test(self, counting: Sequence[Tracker], failed: int) -> Test:
        """Draws from a mixture of each bound's importance density and the inputs' own law.

        A response that has been hard gets more runs. An exact polynomial can only be wrong about
        what no run has touched, and with two inputs the exploration has looked on every side.
        """
        surface, inputs = self._surface, len(self.placement.centre)
        if not failed and all(each.is_polynomial for each in surface.emulators.values()):
            near, likely, far = 1, 1, min(2 * max(inputs - 2, 0), 24)
        else:
            near = likely = min(6 + inputs, 16) * (2 + min(failed, 2)) // 2
            far = min(max(2 * inputs - 4, 6), 24)
        parts, counting = [], [each for each in counting if each.proposal.shares.size]
        for at, tracker in enumerate(counting):
            generator = self._random(f"near {tracker.side.value} {failed}")
            if count := (near + at) // len(counting):
                normals = tracker.proposal.around_centres(count, generator)
                parts.append(tracker.classify(tracker.instance(), normals, generator)[1])
        drawn = sum(each.shape[1] for each in parts)
        parts.append(self.placement.likely(likely + near - drawn, self._random(f"likely {failed}")))
        suspects = self.placement.suspects(self.radius + _FURTHER, self._random(f"far {failed}"))
        points = np.hstack([*parts, far_points := suspects[:, self._is_safe(suspects)][:, :far]])
        bounds = [float(each.band[LIKELY]) for each in self._trackers]
        band = self.expected(points)
        values = surface.value(self._campaign.ask(surface, points, Purpose.TEST))
        is_near = np.arange(len(values)) < near + likely
        is_passed = not (self.surprises(band, values, is_near).any() or self._campaign.requests)
        return Test(drawn, likely + near - drawn, far_points.shape[1], is_passed, bounds)

    def expected(self, points: Floats) -> Floats:
        """The band that true runs are held against."""
        fits = [x for each in self._surface.emulators.values() for x in each.regressions]
        for each in fits:
            each.is_on_trial = True
        band = self._surface.band(points, End.LEAST)
        for each in fits:
            each.is_on_trial = False
        return band

    def surprises(self, band: Floats, values: Floats, is_near: Flags | bool) -> Flags:
        """Where a true value is well outside the band, in a way that could move a bound."""
        values, mean = np.where(np.isnan(values), -VAST, np.clip(values, -VAST, VAST)), band[1]
        misses = np.abs(values - mean)
        reach = np.where(values > mean, band[0] - mean, mean - band[2])
        if self._of_values:
            # Far out, the larger values may be wrong in proportion.
            allowed = np.maximum(self._trackers[0].scale / 20, np.abs(mean - np.median(mean)) / 10)
            return np.asarray(misses > np.maximum(2 * reach, allowed))
        wrong_side = ((values <= 0) != (mean <= 0)) & (misses > 1.5 * reach)
        # A value that halves the margin hints at a mode or a jump nearby, and one that is far
        # outside a narrow band at the skirt of a ridge.
        hints = np.minimum(
            np.maximum(2 * reach, np.abs(mean) / 2), _SKIRT * reach + 1e-4 * np.abs(mean)
        )
        # A solver's own tolerance does not vanish with the margin.
        tolerance = 2e-4 * np.abs(mean - np.median(self._surface.mean(self.placement.centre)))
        return np.asarray((wrong_side | (is_near & (misses > hints))) & ~(misses < tolerance))

    def _is_safe(self, points: Floats) -> Flags:
        return np.asarray((self._surface.mean(points) > 0) | self._of_values)

    def _varied(self) -> Floats:
        """Usual points and some near failure, in a random order."""
        generator = self._random("weak")
        points = np.hstack([self.placement.usual(64, generator), self._trackers[-1].points[:, :64]])
        return generator.permutation(points, axis=1)

    def _weak_inputs(self) -> list[tuple[list[int], int]]:
        """Inputs that hardly move a call that they reach, each with the slots of that call."""
        surface, found = self._surface, []
        points = self._varied()
        before, calls = surface.slots(points, surface.estimates), surface.circuit.calls
        for first in {call.first for call in calls.values()}:
            slots = [slot for slot, call in calls.items() if call.first == first]
            rows = [
                row for row in calls[first].effects if row < len(points) and np.ptp(points[row])
            ]
            # Among many inputs, most may well be passed to the solver and never used.
            if not 1 < len(rows) <= MANY_INPUTS:
                continue
            effects = np.zeros((len(rows), len(slots)))
            for at, row in enumerate(rows):
                swapped = np.where(
                    (np.arange(len(points)) == row)[:, None], points[:, ::-1], points
                )
                after = surface.slots(swapped, surface.estimates)
                effects[at] = [np.nan_to_num(np.abs(after[x] - before[x])).mean() for x in slots]
            shares = (effects / np.maximum(effects.max(axis=0), 1e-300)).max(axis=1)
            weakest = np.argsort(shares)[:_MOST_SUSPECTS].tolist()
            found += [(slots, rows[at]) for at in sorted(weakest) if shares[at] < _SLIGHT]
        return found

    def idle_inputs(self) -> list[str]:
        """Those that change nothing, even so far out that a mode which does not show cannot matter.

        The model says that the response depends on them. If it does, that is through a mode which
        another one hides, as inside a `min`, and nothing is known of how likely that mode is.
        """
        surface, problem = self._surface, self._surface.problem
        points = self._varied()
        # A mode in series shows where the others are safest, and one in parallel where they fail.
        bases = points[:, np.argsort(surface.mean(points))[[-1, 0]]]
        far_ends = ends_within(problem, FARTHEST_EXPLORED)

        def is_idle(slots: list[int], row: int) -> bool:
            for base in bases.T[:, :, None]:
                own, found = np.arange(len(base))[:, None] == row, []
                sides = surface.bands(base)[1]
                for value in (*far_ends[row, ::-1], base[row, 0]):
                    made = self._campaign.ask(surface, np.where(own, value, base), Purpose.PROBE)
                    found.append([made[slot] for slot in slots])
                    # Three times the band tells without a second run.
                    off = (
                        abs(2 * made[x] - sum(sides[x]))
                        > 3 * np.ptp(sides[x]) + 1e-6 * abs(made[x])
                        for x in slots
                    )
                    if any(off) or not np.array_equal(found[0], found[-1]):
                        return False
            return True

        return [problem.input_labels[row][0] for x, row in self._weak_inputs() if is_idle(x, row)]
