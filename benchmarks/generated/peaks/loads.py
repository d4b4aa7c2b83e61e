"""Loads under each feature of the language, with their tails and their means."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from benchmarks.generated import laws, quantities
from benchmarks.generated.draft import Draft, Measure
from benchmarks.generated.laws import Variable, draw_variable
from benchmarks.generated.numerics import FARTHEST_SCORE, Array, integral, normal_density, rounded
from benchmarks.generated.quantities import LOWER, UPPER, Quantity


@dataclass(frozen=True)
class Load:
    quantity: Quantity
    # The lower and the upper mean.
    means: Array


def means_of(variable: Variable, start: float = -FARTHEST_SCORE) -> Array:
    """The means, given that the variable's score is above the start."""
    # The halves of a symmetric law cancel, and the quadrature's tolerance is relative.
    middle = max(start, 0)
    standard = sum(
        integral(lambda z: variable.family.quantile(z) * normal_density(z), *half)
        for half in ((start, middle), (middle, FARTHEST_SCORE))
    )
    return np.array(variable.loc) + np.array(variable.scale) * standard / ndtr(-start)


def of_variable(expression: str, variable: Variable) -> Load:
    return Load(quantities.demand(expression, variable), means_of(variable))


def single(draft: Draft, measure: Measure) -> Load:
    """A precise law, a free p-box, or a law with an interval for its tolerance."""
    variable = draw_variable(draft, laws.load_family(draft))
    return of_variable(variable.declare(draft, measure), variable)


def offset(draft: Draft, measure: Measure) -> Load:
    """A law plus a fuzzy number, or plus evidence."""
    block = quantities.fuzzy_offset if draft.imprecision == "fuzzy" else quantities.gross_errors
    quantity = block(draft, measure, 0)
    # Both blocks are negligible outside this range.
    low, high = -30, 90
    areas = [
        integral(lambda level, side=side: quantity.exceedance(level)[side], low, high)
        for side in (LOWER, UPPER)
    ]
    return Load(quantity, low + np.array(areas))


def moments(draft: Draft, measure: Measure) -> Load:
    """Cantelli's bounds, which are attained at each level."""
    mean = draft.pick([3, 5, 10])
    name = draft.variable(f"moments(mean={measure.text(mean)}, sd={measure.text(1)})")
    draft.kinds.add("moments")

    def exceedance(level: Array) -> Array:
        below, above = np.maximum(mean - level, 0) ** 2, np.maximum(level - mean, 0) ** 2
        return np.stack([below / (1 + below), 1 / (1 + above)])

    return Load(Quantity(name, exceedance), np.full(2, mean))


def observed(draft: Draft, measure: Measure) -> Load:
    """A load that is known to be above a level, or a normal one with readings."""
    draft.kinds.add("observed")
    if draft.chance(0.4):
        load = draw_variable(draft, laws.load_family(draft), ())
        name, score = load.declare(draft, measure), draft.uniform(-1, 2.5)
        passed = load.cut(np.float64(score))[UPPER]
        draft.state(f"observe {name} > {measure.text(passed)}")
        quantity = Quantity(name, lambda level: np.minimum(load.survival(level) / ndtr(-score), 1))
        return Load(quantity, means_of(load, score))
    prior, error = draft.pick([3, 5, 10]), draft.log_uniform(0.3, 3)
    name = Variable(laws.NORMAL, (prior, prior)).declare(draft, measure)
    draws = draft.random.normal(prior + draft.uniform(-2, 2), error, draft.pick([1, 1, 3, 8]))
    readings = [rounded(each, 4) for each in draws]
    listed = ", ".join(map(measure.text, readings))
    draft.state(f"observe ({listed},) ~ normal(mean={name}, sd={measure.text(error)})")
    precision = 1 + len(readings) / error**2
    mean = (prior + sum(readings) / error**2) / precision
    return of_variable(name, Variable(laws.NORMAL, (mean, mean), (precision**-0.5,) * 2))


LOADS = {"fuzzy": offset, "evidence": offset, "moments": moments, "observed": observed}


def draw_load(draft: Draft, measure: Measure) -> Load:
    return LOADS.get(draft.imprecision, single)(draft, measure)
