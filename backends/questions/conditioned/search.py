"""The search over parameters, on each value's own posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from imprel.backends.core.boxes import End
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import ParameterValues
from imprel.backends.engines.landscapes.extremes import Cube, Landscape, Optimum, extreme
from imprel.backends.structure.likelihood import Likelihood

# A search compares samples of so many points, times its multiple.
SEARCH_SAMPLES = 2048


def cube_of(likelihood: Likelihood, end: End) -> Cube:
    """A parameter keeps its proved direction only if no observation depends on it."""
    problem = likelihood.problem
    observed = {at for node in problem.model.observed for at in likelihood.part(node).searched}
    held = {at: x for at, x in Cube.of(problem.prior, end).held.items() if at not in observed}
    rest = {at: problem.model.parameters[at] for at in problem.searched if at not in held}
    held |= {at: each.low for at, each in rest.items() if each.low == each.high}
    return Cube({at: each for at, each in rest.items() if at not in held}, held)


@dataclass
class Resampled(Landscape):
    """A quantity from samples of the posterior. It is NaN where the observations are impossible."""

    # From the values, and a multiple that fixes the sample's size and its random numbers.
    quantity: Callable[[ParameterValues, int], float]
    scan_density = 2

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        # Nearby values share a proposal and their random numbers, and so most of their error.
        self.noise = 0.002 / math.sqrt(multiple)
        return lambda values: self.quantity(values, multiple)


def optimum(landscape: Landscape, cube: Cube, loss: Callable[[float], float], job: Job) -> Optimum:
    """Values at which the quantity is NaN are left out."""
    return extreme(landscape, cube, lambda x: math.inf if math.isnan(x) else loss(x), job)
