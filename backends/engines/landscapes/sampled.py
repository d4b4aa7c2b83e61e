"""The probability of an event over its parameters, by importance sampling."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from imprel.backends.core.estimate import Job
from imprel.backends.core.event import Event
from imprel.backends.core.problem import ParameterValues
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.landscape import Cube, Landscape
from imprel.backends.engines.base.scanning import Allowance
from imprel.backends.engines.importance import design_points
from imprel.backends.engines.importance.carrying import carried
from imprel.backends.engines.importance.census import plain_check
from imprel.backends.engines.importance.densities import drawn
from imprel.backends.engines.importance.failures import WHOLE, SamplingSpace
from imprel.backends.engines.importance.line_sampling import crossings
from imprel.backends.engines.importance.proposal import Proposal
from imprel.backends.engines.importance.regions import (
    along_lines,
    find_regions,
    fitted,
    unit_mixture,
)
from imprel.backends.engines.landscapes.likelihood import Moved, moved_by, summed
from imprel.backends.numerics.intervals import effective_count
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part
from imprel.compiler.arrays import Floats

# The share of a standard normal at a design point that fails, if the region is small.
_SMALL = 0.1


def for_precision(job: Job) -> int:
    """How many times the usual sample a search takes."""
    target = min(job.settings.target or DEFAULT_PRECISION, DEFAULT_PRECISION)
    return int(2 ** min(round(math.log2(DEFAULT_PRECISION / target)), 4))


class Sampled(Landscape):
    is_global = False

    def __init__(self, part: Part, cube: Cube, job: Job) -> None:
        self.part, self._job, self._generator = part, job, job.stream.generator()
        self._size = Allowance.of(part.problem, job).size
        self._cube = cube.within(part.problem)
        self._centres: list[Floats] = []
        # Where each visit and fit found failures, in the normal space of its own values.
        self._found: list[tuple[ParameterValues, Mixture]] = []
        self._latest: ParameterValues = {}
        # Standard normals at the design points of the last fit.
        self._units: Mixture | None = None
        self._space = WHOLE
        self._proposal: Proposal[Mixture] | None = None
        # The laws that it reweights by. None until the next objective has decided.
        self._moved: list[Moved] | None = None

    def visit(self, values: ParameterValues) -> None:
        """Add the design points that are not much like the known ones."""
        event, self._latest = self._event(values), self._latest or values
        failures = design_points.wide_failures(event, self._size(256), self._generator)
        if failures.shape[1] < 4:
            centres = find_regions(event, self._size(512), self._generator).centres
        else:
            if self._centres:
                known = np.hstack(self._centres)
                failures = failures[:, ~design_points.explained_by(event, known, failures, 0.8)]
            centres = design_points.find_design_points(event, failures, 1.0, rounds=1)
        if centres.size:
            self._centres.append(centres)
            self._found.append((values, unit_mixture(WHOLE, centres)))

    def fit(self, values: ParameterValues) -> None:
        """A proposal made for this place."""
        event, self._latest = self._event(values), values
        size = self._size(512 * min(1 + event.dimension // 8, 8))
        check = plain_check(self.part, event, self._job.stage(f"check {len(self._found)}"))
        found = find_regions(event, size, self._generator, check=check)
        if not found.centres.size:
            return
        # A fit looks harder than a visit, and may be the first to find a small region.
        self._units, self._moved = unit_mixture(WHOLE, found.centres), self._moved or None
        failures = along_lines(event, found)
        self._space = failures.space
        self._proposal = fitted(failures, found, size, self._generator).proposal
        whole = self._units if failures.on_lines else self._proposal.density
        self._found.append((values, whole))

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        if (proposal := self._pooled()) is None:
            return lambda _: 0.0
        if self._moved is None:
            self._moved = self._if_small() if self._space.direction is None else []
        if self._moved:
            return self._reweighted(self._moved, multiple)
        space, (points, weights) = self._space, self._draw(proposal, self._space, multiple)
        if space.direction is None:
            hits = weights * self._event(self._latest).fails(points)
            self.noise = 0.3 / math.sqrt(effective_count(hits)) if hits.any() else 0.0
        origins = space.embed(points)
        guesses, slopes = np.full(len(weights), space.distance), np.full(len(weights), np.nan)

        def probability(values: ParameterValues) -> float:
            # Lines need only the formula's own margin, which is quicker than that of its modes.
            event = Event(self.part.problem.fixing(values), self.part.side, self._job.budget)
            if space.direction is None:
                return float(weights @ event.fails(points))
            guesses[:] = crossings(event, origins, space.direction, guesses, 1e-3, slopes)[0]
            return float(weights @ special.ndtr(-guesses))

        return probability

    def _event(self, values: ParameterValues) -> Event:
        return event_of(self.part, self.part.problem.fixing(values), self._job.budget)

    def _if_small(self) -> list[Moved]:
        """A shift of the laws takes a small region off common numbers, so that is reweighted."""
        # Within a small region the likelihood ratio hardly varies, however far the laws move.
        if not (moved := moved_by(self.part.problem, self._cube, math.inf)):
            return []
        generator = self._job.stream.branch("hit rate").generator()
        points = drawn(
            self._units or self._carried(), self.part.problem.dimension, self._size(1024), generator
        )
        if self._event(self._latest).fails(points).mean() > _SMALL:
            return []
        # Each region needs a Gaussian of its own size. The likeliest place comes last.
        for values, _ in self._found[::-1]:
            self.fit(values)
        return moved

    def _carried(self) -> Mixture:
        """All that was found, as it lies at the latest values. What was found last gets half."""
        fixing = self.part.problem.fixing
        *others, last = (carried(x, fixing(at), fixing(self._latest)) for at, x in self._found)
        return Mixture.blend((last, max(len(others), 1)), *((each, 1) for each in others))

    def _reweighted(self, moved: list[Moved], multiple: int) -> Callable[[ParameterValues], float]:
        points, weights = self._draw(Proposal.of(self._carried()), WHOLE, multiple)
        fails = self._event(self._latest).fails(points)
        return summed(moved, points[:, fails], weights[fails], self._latest)

    def _draw(
        self, proposal: Proposal[Mixture], space: SamplingSpace, multiple: int
    ) -> tuple[Floats, Floats]:
        size = (8192 if space.direction is None else 512) * multiple * for_precision(self._job)
        return proposal.sample(self._size(size), 1, self._generator)

    def _pooled(self) -> Proposal[Mixture] | None:
        if self._proposal is None and self._centres:
            leading = np.hstack([each[:, :1] for each in self._centres])
            self._space = space = SamplingSpace.around(self._event(self._latest), leading)
            mixture = Mixture.blend(*((unit_mixture(space, each), 1) for each in self._centres))
            self._proposal = Proposal.of(mixture)
        return self._proposal
