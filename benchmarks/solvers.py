"""Random responses of the kinds that solvers give, in standard normal variables.

Each fails where a normal load passes a capacity that depends on the other variables, so its
probability is a quadrature or a closed form.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from benchmarks.generated.cases import Case
from benchmarks.generated.truth import Truth

LEVEL = 2000
_SCORES = np.linspace(-8, 8, 160_001)


def _case(kind: str, seed: int, count: int, margin: str, truth: float) -> Case:
    names = ", ".join(f"x{at}" for at in range(count))
    text = f"{names} ~ normal(0, 1)\nlimit g = {margin}"
    return Case(seed, None, (kind,), text, Truth("solve", truth, truth))


def _mean(capacities: np.ndarray) -> float:
    return float(np.trapezoid(stats.norm.pdf(_SCORES) * special.ndtr(-capacities), _SCORES))


def _oblique(generator: np.random.Generator, count: int) -> str:
    """A standard normal variable along a random direction of x1 onward."""
    weights = generator.normal(size=count - 1)
    weights /= np.linalg.norm(weights)
    return "(" + " + ".join(f"({x:.15f})*x{at}" for at, x in enumerate(weights, 1)) + ")"


def resonance(seed: int) -> Case:
    generator = np.random.default_rng([seed, 1])
    count, place = int(generator.integers(2, 5)), round(generator.uniform(1, 2.5), 2)
    width, index = round(10 ** generator.uniform(-1.5, -0.5), 3), round(generator.uniform(4, 5), 2)
    margin = f"{index} - x0 - 4/sqrt(1 + (({_oblique(generator, count)} - {place})/{width})^2)"
    truth = _mean(index - 4 / np.hypot(1, (_SCORES - place) / width))
    return _case("resonance", seed, count, margin, truth)


def band(seed: int) -> Case:
    generator = np.random.default_rng([seed, 2])
    count, place = int(generator.integers(2, 5)), round(generator.uniform(0.5, 2), 2)
    width, index = round(generator.uniform(0.15, 0.5), 2), round(generator.uniform(3.5, 4.5), 2)
    margin = f"{index} - x0 - 2*exp(-(({_oblique(generator, count)} - {place})/{width})^4)"
    truth = _mean(index - 2 * np.exp(-(((_SCORES - place) / width) ** 4)))
    return _case("band", seed, count, margin, truth)


def field(seed: int) -> Case:
    """A lognormal stiffness, from the terms of a series that fall off."""
    generator = np.random.default_rng([seed, 3])
    count, index = int(generator.integers(12, 25)), round(generator.uniform(3, 4), 2)
    weights = np.round(0.2 * generator.choice([-1, 1], count) / np.arange(1, count + 1) ** 0.7, 4)
    terms = " + ".join(f"({x})*x{at}" for at, x in enumerate(weights))
    margin = f"{math.exp(index * np.linalg.norm(weights))} - exp({terms})"
    return _case("field", seed, count, margin, float(special.ndtr(-index)))


KINDS = (resonance, band, field)


def by_openturns(kind: Callable[[int], Case], seed: int) -> tuple[int, float]:
    """Its runs, and its estimate."""
    import openturns as ot

    first, margin = kind(seed).text.split(" ~ normal(0, 1)\nlimit g = ")
    names = first.split(", ")
    function = ot.SymbolicFunction(names, [margin])
    values = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(len(names))))
    ot.RandomGenerator.SetSeed(seed)
    run = ot.SubsetSampling(ot.ThresholdEvent(values, ot.Less(), 0.0))
    run.setMaximumOuterSampling(LEVEL)
    run.run()
    return function.getEvaluationCallsNumber(), run.getResult().getProbabilityEstimate()
