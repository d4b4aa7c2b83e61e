"""Rare, small regions of failure, which parameters would shift off common random numbers."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import imprel
from support import assert_agrees


def ball(centre, radius, of="{}"):
    sides = ", ".join(of.format(f"x[{at}]") + f" - ({x})" for at, x in enumerate(centre, 1))
    return f"(hypot({sides}) - {radius})"


def chance(centres, radius, means, sd=1.0):
    gaps = ((np.array(centres) - means) ** 2).sum(axis=1)
    return stats.ncx2.cdf((radius / sd) ** 2, 4, gaps / sd**2).sum()


def extremes(function, bounds):
    def least(sign):
        starts = itertools.product(*bounds)
        return min(
            optimize.minimize(lambda x: sign * np.log(function(x)), each, bounds=bounds).fun
            for each in starts
        )

    return np.exp(least(1)), np.exp(-least(-1))


def assert_solves(text, truths, seed):
    result = imprel.parse(text).solve("importance", seed=seed)
    assert result.converged, result.warnings
    for bound, truth in zip((result.lower, result.upper), truths, strict=True):
        assert_agrees(bound, truth, widest=0.04)


@pytest.mark.parametrize(
    ("law", "of"),
    [("normal(mean={}, sd=1)", "{}"), ("lognormal(log_mean={}, log_sd=1)", "log({})")],
)
def test_one_small_ball(law, of):
    centre = (-0.69, -2.67, -0.83, 1.42)
    text = f"x[1..4] ~ {law.format('[-0.27, 0.14]')}\nlimit g = {ball(centre, 0.18, of)}"
    assert_solves(text, extremes(lambda x: chance([centre], 0.18, x), [(-0.27, 0.14)] * 4), 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_two_balls_of_which_each_leads_at_a_corner_of_its_own(seed):
    centres = [(1.2, -1.8, 3.4, -0.7), (-2.5, 1.5, 1.2, 2.6)]
    limit = " * ".join(ball(each, 0.3) for each in centres)
    text = f"x[1..4] ~ normal(mean=[-0.3, 0.3], sd=1)\nlimit g = {limit}"
    assert_solves(text, extremes(lambda x: chance(centres, 0.3, x), [(-0.3, 0.3)] * 4), seed)


def test_a_parameter_that_scales_the_laws():
    centre = (2, -2, 1, 1)
    text = f"s = [0.93, 1.07]\nx[1..4] ~ normal(0, s)\nlimit g = {ball(centre, 0.2)}"
    assert_solves(text, [chance([centre], 0.2, 0, sd) for sd in (0.93, 1.07)], 1)


def test_a_part_whose_estimate_is_nothing_beside_its_error():
    text = """x ~ gumbel_min(loc=1, scale=0.5)
    y ~ normal(6, 0.4)
    w ~ uniform(-3, -1)
    z ~ interval(-0.5, 1)
    limit g = if(w >= 1, x^(-2), atan(z)/(1 rad)/y) - 0.038660433129101036"""
    result = imprel.parse(text).solve(seed=4539, max_calls=500_000)
    assert result.lower.value < 1e-12
    assert result.upper.value == pytest.approx(1)
