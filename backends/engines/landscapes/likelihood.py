"""Carries failures that were found at one value of the parameters to any other.

A parameter that is only in a density leaves the failure set where it is. So failures that are
found once serve every value, each weighted by its likelihood ratio.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from imprel.backends.core.problem import ParameterValues, Problem
from imprel.backends.engines.base.landscape import Cube
from imprel.compiler.arrays import Floats
from imprel.compiler.laws.distributions import PreciseDistribution
from imprel.compiler.laws.family_law import FamilyLaw
from imprel.compiler.model import ModelIR

# In standard deviations, over all variables. No likelihood ratio then passes about e to this.
_MOST_SHIFT = 2.0
_SCORES = np.linspace(-5, 5, 11)


@dataclass(frozen=True)
class Moved:
    """A variable whose density changes with the free parameters."""

    model: ModelIR
    law: FamilyLaw
    axis: int
    parameters: list[int]
    # The furthest that the parameters move any score from the centre.
    shift: float

    def at(self, values: ParameterValues) -> PreciseDistribution:
        law = self.law.bind(self.model.argument_ranges({i: values[i] for i in self.parameters}))
        assert isinstance(law, PreciseDistribution)
        return law

    def ratios(
        self, normals: Floats, source: ParameterValues
    ) -> Callable[[ParameterValues], Floats]:
        """Of its density to that at the `source` of the points."""
        drawn_from = self.at(source)
        values = drawn_from.quantile(normals[self.axis])
        base = drawn_from.log_density(values)
        # Far out a value may round to the end of its support, which has no density.
        if (rounded := np.isinf(base)).any():
            nearer = normals[self.axis, rounded].clip(_SCORES[0], _SCORES[-1])
            values[rounded] = drawn_from.quantile(nearer)
            base = drawn_from.log_density(values)

        # A search moves one parameter at a time.
        @lru_cache(maxsize=16)
        def at(own: tuple[float, ...]) -> Floats:
            law = self.at(dict(zip(self.parameters, own, strict=True)))
            return np.exp(law.log_density(values) - base)

        return lambda fixed: at(tuple(fixed[index] for index in self.parameters))


def moved_by(problem: Problem, cube: Cube, most_shift: float = _MOST_SHIFT) -> list[Moved]:
    """Empty unless the free parameters only move densities of independent variables, a little."""
    model = problem.model
    if not problem.affords_checks:
        return []
    if cube.free.keys() & {*problem.formula_parameters, *problem.copula_parameters}:
        return []
    found, ranges = [], model.argument_ranges(cube.held)
    centre = problem.fixing(cube.values(cube.centre))
    for index, own, whole in zip(problem.variables, centre.laws, problem.envelopes, strict=True):
        law = model.variables[index].law
        if cube.free.keys().isdisjoint(parameters := model.parameters_in(law.nodes)):
            continue
        # Other laws can have narrow peaks, which a slight shift takes off the sample.
        if not (isinstance(law, FamilyLaw) and isinstance(own, PreciseDistribution)):
            return []
        if index not in problem.axes or not whole.proved:
            return []
        shift = np.abs(own.score(np.array(law.bind(ranges).cut(_SCORES))) - _SCORES).max()
        found.append(Moved(model, law, problem.axes[index], sorted(parameters), float(shift)))
    return found if sum(each.shift for each in found) <= most_shift else []


def summed(
    moved: list[Moved], failures: Floats, weights: Floats, source: ParameterValues
) -> Callable[[ParameterValues], float]:
    ratios = [each.ratios(failures, source) for each in moved]
    return lambda values: float(math.prod((x(values) for x in ratios), start=weights).sum())
