"""What a question asks of an engine, so that it need not know how it is answered."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

from imprel.backends.core.boxes import End
from imprel.backends.core.estimate import Estimate, Job, Scaled
from imprel.backends.core.findings import Findings
from imprel.backends.core.problem import Instance, ParameterValues, Problem, Side
from imprel.backends.engines.base.landscape import Cube, Landscape, Solved
from imprel.backends.engines.base.outcomes import Outcomes
from imprel.backends.structure.likelihood import Likelihood
from imprel.backends.structure.parts import Part, Split

# Estimates an event that cannot be split. The flag says that it is all there is to the bound.
PartEstimator: TypeAlias = Callable[[Part, Instance, Job, bool], Estimate]
AnyFindings = TypeVar("AnyFindings", bound=Findings)


@dataclass(frozen=True)
class Query:
    """Asks for the lower or the upper mean of an instance's quantity."""

    instance: Instance
    side: Side
    # Events outside which the quantity is all but zero, for a sampler to aim at.
    regions: tuple[Problem, ...] = ()
    # A mean that is smaller than this is wanted only to a share of this.
    scale: float = 0.0

    @property
    def end(self) -> End:
        return End(-self.side.end)


class Engine(ABC):
    """Gives probabilities and means at fixed parameters. A reduction is an engine on others.

    One is made for each answer, and may keep what it learns from one query for the next.
    """

    @property
    def guide(self) -> "Engine":
        """The engine that searches the parameters and the far tails for this one."""
        return self

    @abstractmethod
    def probability(
        self, instance: Instance, sides: Sequence[Side], job: Job
    ) -> dict[Side, Estimate]:
        """Of the quantity being at most zero. The sides may share samples."""

    @abstractmethod
    def landscape(self, part: Part, cube: Cube, job: Job) -> Landscape | Split:
        """The probability of a part that does not split; or parts whose landscapes make it up."""

    def mean(self, query: Query, job: Job) -> Estimate:
        raise NotImplementedError

    def mean_landscape(self, problem: Problem, side: Side, job: Job) -> Landscape:
        def mean(values: ParameterValues, job: Job) -> float:
            return self.mean(Query(problem.fixing(values), side), job).value

        return Solved(mean, job)

    def weight(self, instance: Instance, failing: bool, side: Side, job: Job) -> Scaled:
        """The mean of the likelihood over the outcomes that fail, or over those that do not."""
        likelihood = Likelihood(instance.problem)
        event = likelihood.event(likelihood.outcome(failing))
        found = self.probability(event.fixing(instance.fixed), [side], job)[side]
        doubt = found.doubt.in_whole(event, instance.problem)
        return Scaled(replace(found, doubt=doubt), likelihood.peak)

    def weight_landscape(
        self, problem: Problem, failing: bool, side: Side, job: Job
    ) -> Landscape | None:
        """The logarithm of `weight`. None if that is found as the probability of an event."""
        return None

    def outcomes(self, problem: Problem, job: Job) -> Outcomes | None:
        """Samples that serve all values of the quantity, unless each has its own worst case."""
        return None

    def chooses(self, problem: Problem) -> bool:
        """Whether it picks one distribution or copula for the whole of this problem.

        Otherwise each box takes its own worst point, and a bound adds up over exclusive events.
        """
        return False

    def resolution(self, problem: Problem) -> float:
        """How closely it can afford to find a quantile, in standard deviations per precision."""
        return 2.0

    def described(
        self, found: AnyFindings, estimates: Sequence[tuple[Side, Estimate]]
    ) -> AnyFindings:
        """With what these answers of its own rest on."""
        return found
