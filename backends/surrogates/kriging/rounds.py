"""Learning from runs that anyone made. Each round follows from the runs that exist, and the seed.

So a table that is filled in elsewhere can be taken up by a new process after every round.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from imprel.backends.core.boxes import End
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.streams import Stream
from imprel.backends.ranges.circuit import Circuit
from imprel.backends.surrogates.kriging.bound_tracker import BoundTracker
from imprel.backends.surrogates.kriging.composition import ComposedCrashes, Composition
from imprel.backends.surrogates.kriging.coordinates import MANY_INPUTS
from imprel.backends.surrogates.kriging.experimental_design import Placement
from imprel.backends.surrogates.kriging.model_selection import ScaledSurface, Scaling
from imprel.backends.surrogates.kriging.progress import NEGLIGIBLE, Progress
from imprel.backends.surrogates.kriging.responses import Response, Sample, Threshold
from imprel.backends.surrogates.kriging.surrogate import POSSIBLE, Surrogate
from imprel.backends.surrogates.kriging.validation import Trial, Validation, trial_sizes
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.externs import Extern

# Enough to find the ends of an argument's usual values to a few per cent.
_USUAL_POINTS = 512
# A mode with less than this share of a bound gets no run of its own.
_LEADING_SHARE = 0.15


@dataclass(frozen=True)
class Wanted:
    """Points of the problem's inputs, and how near a run must be to stand in for one.

    That is `reach` standard deviations, and `share` of the point's distance from the centre.
    """

    points: Floats
    reach: float
    share: float = 0.0
    # A run that stands in must also be this share as far out.
    outwards: float = -math.inf
    # The share of the points that may go without a run.
    spared: float = 0.0

    def loosened(self) -> "Wanted":
        """The points move a little from round to round, and that alone is not worth a round."""
        return replace(self, share=2 * self.share, outwards=self.outwards - 0.05)


class Setting:
    """What all rounds share."""

    def __init__(self, problem: Problem, circuit: Circuit, seed: int, precision: float) -> None:
        self.problem = problem
        self.circuit = circuit
        self.precision = precision
        self.space = ParameterSpace.of(problem)
        self.placement = Placement(self.space, problem)
        self.stream = Stream(seed).branch("kriging")
        self.usual = self.placement.usual(_USUAL_POINTS, self.generator("usual"))

    def generator(self, purpose: str) -> Generator:
        return self.stream.branch(purpose, 0).generator()

    def usual_arguments(self, name: str) -> Floats:
        """The ends of each argument over all the calls. NaN where it depends on another call."""
        slots = [*self.usual, *[np.full(self.usual.shape[1], np.nan)] * len(self.circuit.calls)]
        calls = (each for each in self.circuit.calls.values() if each.extern.name == name)
        rows = np.vstack([each.rows(slots, self.usual.shape[1]) for each in calls])
        rows[np.isinf(rows)] = np.nan
        return np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)]).T


class Round:
    """The surrogates of one set of runs, the bounds on them, and the points that they call for."""

    def __init__(self, setting: Setting, samples: dict[str, Sample]) -> None:
        self.setting = setting
        self.samples = samples
        self.runs = sum(each.count for each in samples.values())
        problem = setting.problem
        trackers = {side: BoundTracker(problem, setting.space, side) for side in Side}
        self.progress = Progress(trackers, setting.precision)
        self.responses: dict[int, Response] = {}
        # What a test of the whole surrogate adds to the inflation of each response's deviations.
        self.inflation = 1.0
        fitted: dict[tuple[str, int], Response] = {}
        for slot, call in setting.circuit.calls.items():
            sample, key = samples[call.extern.name], (call.extern.name, call.output)
            values = sample.outputs[call.output]
            # With no more runs than a plane has coefficients, nothing can contradict a surrogate.
            if key not in fitted and (~np.isnan(values)).sum() >= sample.varying.sum() + 2:
                generator = self.generator(f"fit {slot}")
                fitted[key] = Response(sample, call.output, self._threshold(slot), generator)
            if key in fitted:
                self.responses[slot] = fitted[key]

    def generator(self, purpose: str) -> Generator:
        return self.setting.stream.branch(purpose, self.runs).generator()

    @property
    def complete(self) -> bool:
        return len(self.responses) == len(self.setting.circuit.calls)

    @property
    def informed(self) -> bool:
        return self.complete and any(each.fit for each in self.responses.values())

    def _middle(self, slot: int) -> Floats:
        call = self.setting.circuit.calls[slot]
        values = self.samples[call.extern.name].outputs[call.output]
        return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)

    def _formula_along(self, slot: int, values: Floats) -> Floats:
        """The quantity at these values of one call, with all else at its middle."""
        circuit = self.setting.circuit
        every = (*self.setting.usual, *map(self._middle, circuit.calls))
        slots = [
            values if at == slot else np.median(x, keepdims=True) for at, x in enumerate(every)
        ]
        formula = Program(circuit.graph.nodes, circuit.slots, [circuit.root])
        return np.broadcast_to(formula.evaluate(slots)[0], values.shape)

    def observed_span(self) -> float:
        """How far the runs themselves have moved the quantity."""
        found = [self._formula_along(slot, self._middle(slot)) for slot in self.responses]
        return max(float(np.ptp(x[np.isfinite(x)])) if np.isfinite(x).any() else 0.0 for x in found)

    def _threshold(self, slot: int) -> Threshold:
        values = self._middle(slot)
        middle, spread = float(np.median(values)), float(np.ptp(values))
        low, high = values.min() - spread, values.max() + spread
        # Each pass narrows it a hundredfold.
        for _ in range(4):
            grid = np.linspace(low, high, 101)
            fails = self._formula_along(slot, grid) <= 0
            if not (crossings := np.flatnonzero(fails[1:] != fails[:-1])).size:
                return Threshold(middle, 0)
            at = crossings[np.abs(grid[crossings] - middle).argmin()]
            low, high = grid[at], grid[at + 1]
        return Threshold(float(low + high) / 2, 1 if fails[at + 1] else -1)

    @cached_property
    def composition(self) -> Composition:
        coordinates = self.setting.placement.coordinates
        usual = coordinates.scale(self.setting.usual)
        whole = Composition(self.setting.circuit, self.responses, coordinates, usual)
        return whole.scaled_to(usual)

    def surrogate(self, with_noise: bool = False) -> Surrogate:
        whole = replace(self.composition, with_noise=with_noise)
        crashing = any(each.crashes for each in self.responses.values())
        # Twice as far out as the usual values is as far as any probability counts.
        undefined = np.isnan(whole.true_mean(np.hstack([whole.points, self._far_out]))).any()
        fit = ScaledSurface(Scaling(whole.coordinates, whole.unit), whole)
        crashes = ComposedCrashes(whole) if crashing or undefined else None
        return Surrogate(fit, crashes, self.inflation, self.setting.problem.range.directions)

    @cached_property
    def _far_out(self) -> Floats:
        placement = self.setting.placement
        points = placement.usual(_USUAL_POINTS, self.setting.generator("far"), spread=2.0)
        return placement.coordinates.scale(points)

    def assess(self) -> Surrogate:
        surrogate = self.surrogate()
        # The trackers start from nothing, so they get a first pass to find the failure regions.
        for side, tracker in self.progress.trackers.items():
            tracker.update(surrogate, False, self.generator(f"first {side.value}"))
        self.progress.assess(surrogate, True, self.generator, self.runs)
        return surrogate

    def reassess(self, surrogate: Surrogate) -> dict[Side, float]:
        self.progress.assess(surrogate, False, self.generator, self.runs)
        return self.excess()

    def excess(self) -> dict[Side, float]:
        return self.progress.excess(min(each.tested.runs for each in self.responses.values()))

    def probes(self, radius: float | None = None, label: str = "probes") -> Wanted:
        """Where other failure regions would show. The same points come in every round."""
        radius, known = radius or self.progress.radius(), self.progress.known_modes()
        placement, generator = self.setting.placement, self.setting.generator(label)
        points = placement.exploration_points(radius, known, placement.centre, generator)
        return Wanted(points, reach=0.35, share=0.3, outwards=0.85)

    def checks(self, surrogate: Surrogate) -> Iterator[Wanted]:
        """The runs without which a narrow band proves nothing."""
        yield self.probes()
        modes = self.progress.known_modes()
        directions = modes / np.maximum(np.linalg.norm(modes, axis=0), 1e-9)
        if (directions.T @ directions).min(initial=1.0) < 0.5:
            # Two separate failure regions suggest that there are more to find.
            yield self.probes(label="more probes")
        inputs = len(self.setting.problem.inputs)
        if inputs <= MANY_INPUTS and any(each.has_pieces for each in self.responses.values()):
            points = self.setting.placement.along_axes(range(inputs), self.progress.radius())
            yield Wanted(points, reach=0.35, share=0.15, outwards=0.85)
        yield Wanted(self.progress.deep_failure(), reach=0.35, share=0.15, outwards=0.9)
        for side, tracker in self.progress.trackers.items():
            normals = tracker.proposal.centres[:, tracker.proposal.shares > _LEADING_SHARE]
            if not self.setting.problem.dimension:
                normals = np.zeros((0, 1))
            elif tracker.probabilities[POSSIBLE] <= NEGLIGIBLE or not normals.size:
                continue
            found = surrogate.classify(tracker.instance(), side, normals).of_value.points
            yield Wanted(self.setting.placement.coordinates.restore(found), reach=0.3, share=0.15)

    def ends_that_count(self) -> list[End]:
        return self.progress.ends_that_count()

    def peaks(self, extern: Extern) -> Floats:
        """Rows for this black box, on the tops of its outputs' sharp peaks."""
        setting, whole = self.setting, self.composition
        medians = setting.placement.at_medians(setting.generator("medians"))
        slots, found = whole.slots(whole.coordinates.scale(medians)), []
        for slot, call in setting.circuit.calls.items():
            if call.extern is extern:
                rows = call.rows(slots, medians.shape[1])
                if len(rows := rows[np.isfinite(rows).all(axis=1)]):
                    found += list(self.responses[slot].peaks_wanted(rows, self.ends_that_count()))
        return np.unique(np.reshape(found, (len(found), len(extern.arguments))), axis=0)

    def is_rough(self) -> bool:
        return self.progress.is_rough()

    def trial_sizes(self, failed: int) -> tuple[int, int]:
        inputs = max(int(each.varying.sum()) for each in self.samples.values())
        return trial_sizes(inputs, all(x.is_polynomial for x in self.responses.values()), failed)

    def trial(self, surrogate: Surrogate, failed: int) -> Trial:
        """The same in every round, but for the drift of the surrogate."""
        setting, sizes = self.setting, self.trial_sizes(failed)

        def random(purpose: str) -> Generator:
            return setting.generator(f"trial {failed} {purpose}")

        return Trial.draw(self.progress, setting.placement, surrogate, sizes, random)

    def judged(self, trial: Trial) -> Validation:
        """No run is marked as a test, so those nearest to its points are held out of a new fit."""
        whole = self.composition
        scaled = whole.coordinates.scale(trial.points)
        slots, held = whole.slots(scaled), {name: set[int]() for name in self.samples}
        for call in self.setting.circuit.calls.values():
            rows = np.nan_to_num(call.rows(slots, scaled.shape[1]), posinf=0.0, neginf=0.0)
            held[call.extern.name].update(self.samples[call.extern.name].nearest(rows).tolist())
        rest = Round(self.setting, {x: self.samples[x].without(held[x]) for x in held})
        before = (rest if rest.informed else self).surrogate()
        with np.errstate(all="ignore"):
            return trial.judged(before, before.fit.scaling.response(whole.true_mean(scaled)))

    def enrichment(self, surrogate: Surrogate, count: int) -> Wanted:
        generator = self.generator("candidates")
        values, crashes = self.progress.candidates(self.excess(), count, generator)
        crashing = any(each.crashes for each in self.responses.values())
        share = crashes.total / (crashes.total + values.total) if crashes and crashing else 0.0
        about_crashes = int(generator.binomial(count, share))
        picks = [values.by_variance_reduction(surrogate, count - about_crashes)]
        for slot, response in self.responses.items():
            if crashes and about_crashes and response.crashes:
                call, slots = (
                    self.setting.circuit.calls[slot],
                    self.composition.slots(crashes.points),
                )
                rows = np.nan_to_num(call.rows(slots, crashes.points.shape[1]))
                places = response.sample.coordinates.scale(rows.T)
                picks.append(crashes.by_distance(response.sample.scaled, about_crashes, places))
        return Wanted(self.setting.placement.coordinates.restore(np.hstack(picks)), reach=1e-3)
