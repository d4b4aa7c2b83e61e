"""Active learning: fit, find where the bounds are uncertain, and enrich the design there."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.parameters import ParameterSpace, name_some
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.settings import Settings
from imprel.backends.core.streams import Stream
from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.bound_tracker import BoundTracker
from imprel.backends.surrogates.kriging.coordinates import MANY_INPUTS
from imprel.backends.surrogates.kriging.crashes import CrashClassifier
from imprel.backends.surrogates.kriging.experimental_design import (
    ExperimentalDesign,
    Purpose,
    initial_size,
)
from imprel.backends.surrogates.kriging.idle_inputs import idle_inputs, weak_inputs
from imprel.backends.surrogates.kriging.model_selection import ModelSelector
from imprel.backends.surrogates.kriging.noise import NoiseEstimator
from imprel.backends.surrogates.kriging.peaks import unclimbed_peaks
from imprel.backends.surrogates.kriging.progress import (
    DEFAULT_PRECISION,
    PLATEAU_RADII,
    LearningLimit,
    Progress,
)
from imprel.backends.surrogates.kriging.surrogate import Surrogate, inflation_from
from imprel.backends.surrogates.kriging.validation import (
    MOST_TRIALS,
    Trial,
    Validation,
    is_polynomial,
    trial_sizes,
)
from imprel.compiler.arrays import Floats

# Each exploration costs two runs an input, so four take about a third of the default budget.
_MOST_EXPLORATIONS = 4
# If half of all runs crash at random, three repeats reveal it seven times in eight.
_CRASHES_TESTED = 3
# A round of runs ends early when this share of its candidates' doubt is left.
_SETTLED = 0.05


class ActiveLearner:
    """Each choice follows from the seed, the options and the values seen, never from a budget."""

    def __init__(self, problem: Problem, settings: Settings, budget: Budget, most: int) -> None:
        self.problem = problem
        self.space = ParameterSpace.of(problem)
        self.design = ExperimentalDesign(self.space, problem, budget, most)
        self.trackers = {side: BoundTracker(problem, self.space, side) for side in Side}
        self.progress = Progress(self.trackers, settings.precision or DEFAULT_PRECISION)
        # Whether runs crash here and there, rather than all over some region.
        self.erratic = False
        self.explored = False
        self._budget = budget
        self._stream = Stream(settings.seed).branch("kriging")
        self._batch: int = settings.options["batch"] or settings.workers or 1
        self._initial_size = initial_size(problem, settings)
        self._selector = ModelSelector(self.design.placement.choices)
        self.noise = NoiseEstimator(self.design)
        # The errors of predictions made before their runs, in standard deviations.
        self._errors: list[float] = []
        self._radii: list[float] = []
        self._surprised = False
        self._moved_alone: set[int] = set()
        self._retried: list[int] = []
        # The latest test of the surrogate, and how many it has failed.
        self.validation: Validation | None = None
        self._failed = 0
        self.idle: list[str] = []

    def generator(self, purpose: str) -> Generator:
        return self._stream.branch(purpose, len(self.design)).generator()

    @property
    def informed(self) -> bool:
        """Whether the runs show how the limit state varies, so that a surrogate means anything."""
        values = self.design.defined()[1]
        return len(values) >= 3 and values.min() < values.max()

    def learn(self) -> Shortfall | None:
        """Run until the bounds are known, or say why they cannot be. The budget may end it."""
        first = self.design.placement.initial(self._initial_size, self.generator("first design"))
        self.design.run(first, Purpose.INITIAL)
        for radius in PLATEAU_RADII:
            if not self.informed:
                self.design.run(self._exploration_points(radius), Purpose.EXPLORATION)
        if not self.informed:
            return LearningLimit.CONSTANT
        thorough, patience = True, math.inf
        while True:
            self._budget.require(0)
            self._test_crashes()
            surrogate = self.surrogate(afresh=thorough)
            self.progress.assess(surrogate, thorough, self.generator, len(self.design))
            excess = self.progress.excess(len(self._errors))
            narrow = max(excess.values()) <= 1
            if (narrow or self._roughly_known()) and self._explore(surrogate):
                thorough = True
                continue
            if narrow and self._explore_axes(surrogate):
                thorough = True
                continue
            if narrow and self._climb_peaks(surrogate):
                thorough = False
                continue
            if self.explored and self.noise.test(self._fit, self.generator("noise")):
                if self.noise.deviation:
                    # Noise puts a floor under the band, so learning may never end by itself.
                    thorough, patience = True, 2 * len(self.design)
                    continue
                surrogate = self._updated(surrogate)
            if narrow or len(self.design) >= patience:
                if self.validated or (self.validation and len(self.design) >= patience):
                    if thorough or not narrow:
                        settled = narrow and self.validated
                        return self._try_inputs(surrogate) if settled else LearningLimit.NOISE
                elif self._failed == MOST_TRIALS:
                    return LearningLimit.SURPRISED
                else:
                    self._validate(surrogate)
                thorough = True
                continue
            thorough = False
            if not self._enrich(surrogate, excess):
                return LearningLimit.STALLED

    def _try_inputs(self, surrogate: Surrogate) -> Shortfall | None:
        self.idle = idle_inputs(self.problem, self.design, surrogate)
        return LearningLimit.IDLE.given(name_some(self.idle)) if self.idle else None

    @property
    def validated(self) -> bool:
        return self.validation is not None and self.validation.holds_for(self.progress)

    def _validate(self, surrogate: Surrogate) -> None:
        design, before = self.design, len(self.design)
        self._failed += self.validation is not None
        sizes = trial_sizes(len(design.points), is_polynomial(*design.defined()), self._failed)
        trial = Trial.draw(self.progress, design.placement, surrogate, sizes, self.generator)
        self.validation = None
        design.run(trial.points, Purpose.VALIDATION)
        values = surrogate.fit.scaling.response(design.values[before:])
        self.validation = trial.judged(surrogate, values)
        self._errors += self.validation.errors.tolist()

    def _test_crashes(self) -> None:
        design = self.design
        # With one box, a crash anywhere in it settles both bounds.
        most = 2 * _CRASHES_TESTED if self.problem.dimension else 0
        while not self.erratic and len(self._retried) < most:
            untested = [at for at in np.flatnonzero(design.crashed) if at not in self._retried]
            if not untested:
                return
            self._retried += [int(untested[0]), len(design)]
            # If the crash belongs to a region, a point just further out crashes too.
            scaled = design.coordinates.scale(design.points[:, untested[:1]])
            design.run(design.coordinates.restore(scaled + 1e-3 * np.where(scaled < 0, -1, 1)))
            self.erratic = not design.crashed[-1]

    def surrogate(self, afresh: bool) -> Surrogate:
        fit = self._fit = self._selector.fit(*self.design.defined(), afresh, self.generator("fit"))
        crashed, crashes = self.design.crashed, None
        if crashed.any() and not self.erratic:
            crashes = CrashClassifier(fit.scaling.coordinates.scale(self.design.points), crashed)
        declared = self.problem.range.directions if self.problem.externs else [None]
        spare = int((~crashed).sum()) - len(self.problem.inputs) - 1
        inflation = inflation_from(self._errors, spare)
        if self.validation and not self.validation.surprises:
            inflation = max(inflation, self.validation.inflation)
        return Surrogate(fit, crashes, inflation, declared)

    def _updated(self, surrogate: Surrogate) -> Surrogate:
        self._fit = self._fit.including(*self.design.defined())
        return replace(surrogate, fit=self._fit)

    def crashes_at_failure(self, surrogate: Surrogate) -> bool:
        """Whether a run crashed where it could have failed, and its nearest value is safe."""
        if surrogate.crashes is None or not self.problem.dimension:
            return False
        scale = surrogate.fit.scaling.coordinates.scale
        points, values = self.design.defined()
        crashes = scale(self.design.points[:, self.design.crashed])
        neighbours = values[squared_distances(scale(points), crashes).argmin(axis=0)]
        return bool(((neighbours >= 0) & surrogate.could_fail(crashes)).any())

    def _roughly_known(self) -> bool:
        """Whether it is time to explore, which needs only a rough reliability index."""
        if not self._radii and len(self.design) >= 2 * self.design.counts[Purpose.INITIAL]:
            return True
        return self.progress.is_rough()

    def _exploration_points(self, radius: float) -> Floats:
        design, known = self.design, self.progress.known_modes()
        generator = self.generator("probes")
        return design.placement.exploration_points(radius, known, design.points, generator)

    def _explore(self, surrogate: Surrogate) -> bool:
        """Look for other failure regions as far out as they matter. False if that is done."""
        radius = self.progress.radius()
        new_radius = all(abs(radius - each) > 1 for each in self._radii)
        if not (new_radius or self._surprised) or len(self._radii) == _MOST_EXPLORATIONS:
            return False
        self._radii.append(radius)
        points, before = self._exploration_points(radius), len(self.design)
        if new_radius:
            points = np.hstack([points, self.progress.deep_failure()])
        self.design.run(points, Purpose.EXPLORATION)
        self.explored = True
        # A failure where the surrogate was sure of safety suggests that there are more to find.
        sure = ~surrogate.could_fail(surrogate.fit.scaling.coordinates.scale(points))
        self._surprised = bool((sure & (self.design.values[before:] <= 0)).any())
        return bool(points.size)

    def _explore_axes(self, surrogate: Surrogate) -> bool:
        """Move inputs one at a time, if the response is a system or seems not to use them."""
        design, inputs = self.design, len(self.problem.inputs)
        system = surrogate.fit.process.has_kinks and inputs <= MANY_INPUTS
        rows = range(inputs) if system else weak_inputs(surrogate, design.defined()[0])
        if not (new := sorted(set(rows) - self._moved_alone)):
            return False
        self._moved_alone.update(new)
        points = design.placement.along_axes(new, self.progress.radius())
        safe = surrogate.fit.process.mean(surrogate.fit.scaling.coordinates.scale(points)) > 0
        design.run(points[:, safe], Purpose.EXPLORATION)
        return bool(safe.any())

    def _climb_peaks(self, surrogate: Surrogate) -> bool:
        """False if every sharp peak that could set a bound has its runs."""
        if self.noise.deviation:
            return False
        design, coordinates = self.design, surrogate.fit.scaling.coordinates
        medians = design.placement.at_medians(self._stream.branch("medians").generator())
        known = coordinates.scale(medians), coordinates.scale(design.points)
        ends = self.progress.ends_that_count()
        places = np.hstack([unclimbed_peaks(surrogate.fit.process, x, *known) for x in ends])
        design.run(coordinates.restore(places), Purpose.EXPLORATION)
        return bool(places.size)

    def _enrich(self, surrogate: Surrogate, excess: dict[Side, float]) -> bool:
        """A round of runs, which grows with the design. False if there is nowhere new to run."""
        design, before, worst = self.design, len(self.design), max(excess.values())
        wanted = max(before // (8 if worst > 2 else 16), 1)
        generator = self.generator("candidates")
        values, crashes = self.progress.candidates(excess, self._batch, generator)
        coordinates = surrogate.fit.scaling.coordinates
        for _ in range(math.ceil(wanted / self._batch)):
            # What doubt is left lies elsewhere, such as at other values of the parameters.
            may_stop = not crashes and len(design) - before > wanted // 4
            if may_stop and values.masses_on(surrogate).sum() < _SETTLED:
                break
            if crashes and generator.random() * (crashes.total + values.total) < crashes.total:
                picks = crashes.by_distance(coordinates.scale(design.points), self._batch)
            else:
                picks = values.by_variance_reduction(surrogate, self._batch)
            surrogate = self._run(surrogate, picks)
            if len(design) > before and design.crashed[-1]:
                break
        return len(design) > before

    def _run(self, surrogate: Surrogate, picks: Floats) -> Surrogate:
        scaling, before = surrogate.fit.scaling, len(self.design)
        self.design.run(scaling.coordinates.restore(picks))
        mean, deviation = surrogate.fit.process.predict(picks)
        errors = (scaling.response(self.design.values[before:]) - mean) / deviation
        self._errors += errors[~np.isnan(errors)].tolist()
        return self._updated(surrogate)
