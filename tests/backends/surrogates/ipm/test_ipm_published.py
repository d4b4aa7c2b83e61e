"""The three approaches as Sadeghi et al. published them."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import imprel
from imprel.backends.core.budget import Budget
from imprel.backends.surrogates.ipm.training import train
from support import EXPECTED, example

SEEDS = (1, 2)
SHIFTED = "x ~ normal(mean=[0, 3], sd=1)\nlimit g = 2 - x"


def trained(text, seed, **options):
    options |= {"published": True, "seed": seed}
    request = imprel.parse(text)._recipe.request("solve", None, "ipm", options)
    return train(request.problem, request.settings, Budget())


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("approach", "draws"), [("independent", 1), ("focal", 4)])
def test_levels_and_parameters_are_drawn_uniformly(approach, draws, seed):
    design = trained(SHIFTED, seed, approach=approach, samples=100).plan.design
    [seen] = design.observe(500, "fresh", Budget())
    [levels] = seen.inputs
    greatest_means = 2 - seen.low - stats.norm.ppf(levels)
    assert stats.kstest(levels, "uniform").pvalue > 1e-4
    assert stats.kstest((greatest_means / 3) ** draws, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_the_proposal_is_the_normal_of_section_5_2(seed):
    design = trained(SHIFTED, seed, approach="reweight", samples=100).plan.design
    [[points]] = design.inputs(20_000, "fresh")[1]
    assert stats.kstest(points, stats.norm(1.5, math.hypot(3 / 6, 1)).cdf).pvalue > 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_the_predictor_solves_equation_9_on_plain_powers_of_the_level(seed):
    model = trained(SHIFTED, seed, approach="independent", degree=3, samples=200)
    [seen] = model.plan.design.observe(200, "training", Budget())
    [reference] = model.plan.reference_inputs
    terms, sizes = np.vander(seen.inputs[0], 4), np.vander(reference[0], 4).mean(axis=0)
    # The variables are the least and the greatest coefficients. No power of a level is negative.
    zeros, ones = np.zeros_like(terms), np.eye(4)
    rows = np.block([[terms, zeros], [zeros, -terms], [ones, -ones]])
    limits = np.concatenate([seen.low, -seen.high, np.zeros(4)])
    best = optimize.linprog(np.append(-sizes, sizes), rows, limits, bounds=(None, None))
    low, high = model.predictors[0](reference)
    assert (high - low).mean() == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_reweighting_finds_the_beams_bounds(seed):
    """The beam is bilinear, so a quadratic is exact and only the core's 1% is left."""
    result = example("beam").solve("ipm", published=True, degree=2, seed=seed)
    assert result.details["predictor"]["approach"] == "reweight"
    assert result.lower.value == pytest.approx(EXPECTED["beam"]["lower"], rel=0.04)
    assert result.upper.value == pytest.approx(EXPECTED["beam"]["upper"], rel=0.04)


def test_uniform_draws_guarantee_nothing_of_the_bounds():
    result = example("beam").solve("ipm", published=True, approach="focal", draws=8, seed=1)
    stated = result.details["reliability"]
    assert (stated["points"], stated["epistemic"]) == (125, pytest.approx(7 / 9))
    assert (result.upper.ci, result.converged) == ((0, 1), False)
    assert any("uniform draws never meet" in each for each in result.warnings)


def test_an_imprecise_copula_is_refused():
    text = "x, y ~ normal(0, 1)\ncopula gaussian(corr=[0, 0.5]) on x, y\nlimit g = 3 - x - y"
    with pytest.raises(imprel.UsageError, match="no copula with an imprecise parameter"):
        imprel.parse(text).solve("ipm", published=True)
