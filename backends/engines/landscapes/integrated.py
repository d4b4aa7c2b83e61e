"""The probability of an event over its parameters, where it can be integrated at every place."""

from collections.abc import Callable

from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import ParameterValues
from imprel.backends.engines.base.landscape import Landscape
from imprel.backends.engines.importance.cells import Integration
from imprel.backends.engines.importance.conditional import (
    REPLICATES,
    Conditional,
    fitted,
    wide_points,
)
from imprel.backends.engines.importance.proposal import Proposal
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.structure.integrals import Integral

# The fixed points of the shared variables, by how many there are: close enough for the smooth
# chance of failure given them. With more, they come from a proposal fitted at one place.
_POINTS = (256, 2048)
# They are multiplied by these in turn, until fresh ones change the chance by less than this share.
_FINER, _STEADY = (1, 4, 16), 0.02


class Paved(Landscape):
    def __init__(self, integral: Integral, job: Job) -> None:
        self._integral, self._job = integral, job

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        def probability(values: ParameterValues) -> float:
            generator = self._job.stream.branch(multiple).generator()
            instance = self._integral.part.problem.fixing(values)
            run = Integration(self._integral, instance, self._job.budget, generator)
            run.refine(along_one_axis=1e-4)
            while not (found := run.rough(2048 * multiple)) and run.refine_further():
                pass
            return found

        return probability


class GivenShared(Landscape):
    """At fixed values of the shared variables, so a parameter costs only the part that it is in."""

    def __init__(self, integral: Integral, job: Job) -> None:
        self._conditional = Conditional(integral, job)
        self._mixtures: list[Mixture] = []
        self._is_wide = len(self._conditional.shared) <= len(_POINTS)
        # How many times the usual points it takes. Zero until the first visit has decided.
        self._finer = 0

    def visit(self, values: ParameterValues) -> None:
        if not self._mixtures:
            self.fit(values)
        if self._finer or len(self._conditional.shared) > 1:
            return
        # Where the parts' own variables matter little, the chance is a step and takes more points.
        for finer in _FINER:
            self._finer = finer
            found = [self.objective(1)(values) for _ in range(3)]
            if max(found) - min(found) <= max(_STEADY, 4 * self.noise) * max(found):
                break

    def fit(self, values: ParameterValues) -> None:
        conditional = self._conditional
        needs_one = conditional.sampled(values) or not self._is_wide
        if needs_one and (proposal := fitted(conditional, values, 2)):
            self._mixtures.append(proposal.density)

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        conditional, dimension = self._conditional, len(self._conditional.shared)
        if self._mixtures and dimension > 1:
            proposal = Proposal.of(Mixture.blend(*((each, 1.0) for each in self._mixtures)))
            scores, weights = proposal.sample(512 * multiple, REPLICATES, conditional.generator)
        else:
            count = _POINTS[min(dimension, len(_POINTS)) - 1] * max(multiple // 2, self._finer, 1)
            scores, weights = wide_points(count, dimension, conditional.generator)
        conditional.draw(scores, 1024 * min(multiple, 4))
        self.noise = 0.005 / multiple**0.5 * bool(self._mixtures)
        return lambda values: float(weights @ conditional.chances(values))
