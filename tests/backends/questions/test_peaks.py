"""Narrow peaks over the parameters: they are found, and the outer bounds hold them."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import imprel
from benchmarks.generated.cases import generate
from benchmarks.generated.judge import judge
from support import assert_agrees, phi, run

# The scatter of `k` keeps the peak from being a formula of parameters alone.
FAN = """
n = [5, 30]
k ~ normal(1, 0.001)
A ~ lognormal(median=1, log_sd=0.1)
r = n/(13.1*k)
v = A*(0.004*n^2 + 0.1/sqrt((1 - r^2)^2 + (0.02*r)^2))
limit g = 8 - v
"""
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def response(speed):
    ratio = speed / (13.1 * (1 + 0.001 * NODES))
    return 0.004 * speed**2 + 0.1 / np.hypot(1 - ratio**2, 0.02 * ratio)


def at_the_peak(quantity):
    """Of a function of the response, averaged over the scatter."""
    found = optimize.minimize_scalar(
        lambda speed: -quantity(response(speed)) @ WEIGHTS / WEIGHTS.sum(), bounds=(13.05, 13.15)
    )
    return -found.fun


def exceeding(level):
    return at_the_peak(lambda x: special.ndtr(np.log(x / level) / 0.1))


@pytest.mark.parametrize("seed", [1, 2])
def test_every_question_finds_a_resonance(seed):
    model, truth = imprel.parse(FAN), exceeding(8)
    upper = model.solve(seed=seed).upper
    assert_agrees(upper, truth, widest=0.05)
    assert upper.outer >= upper.ci[1]
    mean = model.mean("v", seed=seed).upper
    assert_agrees(mean, at_the_peak(lambda x: x * math.exp(0.005)), 1e-5, widest=0.02)
    assert mean.outer >= mean.ci[1]
    band = model.cdf("v", seed=seed, quantiles=0.9)
    level = optimize.brentq(lambda x: exceeding(x) - 0.1, 4, 9)
    assert_agrees(band.quantiles[0].upper, level, 1e-4, widest=0.02)
    assert band.quantiles[0].upper.outer >= band.quantiles[0].upper.ci[1]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_requirement_is_met_above_the_peak_and_not_below(seed):
    model, truth = imprel.parse(FAN), exceeding(8)
    met = model.solve(seed=seed, max_pf=2 * truth)
    assert met.details["verdict"]["outcome"] == "met"
    assert truth <= met.upper.outer <= 2 * truth
    assert model.solve(seed=seed, max_pf=truth / 2).details["verdict"]["outcome"] != "met"


@pytest.mark.parametrize("count", [2, 10])
def test_each_of_many_parameters_has_a_peak_of_its_own(count):
    places = np.linspace(0.113, 0.887, count).round(4)
    terms = (f"0.2*a[{i}] + exp(-((a[{i}] + e - {x})/0.002)^2)" for i, x in enumerate(places, 1))
    level = count + 0.2 * places.sum() + 4
    text = f"a = ({', '.join(['[0, 1]'] * count)})\ne ~ normal(0, 1e-6)\nx ~ normal(0, 1)\n"
    result = imprel.parse(f"{text}limit g = {level} - x - ({' + '.join(terms)})").solve(seed=1)
    assert result.converged
    assert_agrees(result.upper, phi(-4), 1e-4, widest=0.05)


def test_a_narrow_ridge_is_followed_to_its_top():
    text = """
        a = [0, 1]
        b = [0, 1]
        x ~ normal(0, 1)
        e ~ normal(0, 1e-6)
        ridge = if(abs(a + e - 0.2 - 0.3*b) < 0.001, exp(-((b - 0.6)/0.2)^2), 0)
        limit g = 5 - x - ridge - 0.3*(a - 0.3*b)
    """
    assert_agrees(imprel.parse(text).solve(seed=1).upper, phi(-4 + 0.3 * 0.201), 1e-3, widest=0.05)


def test_a_peak_in_an_observation_alone():
    text = """
        x = [0, 10]
        R ~ normal(10, 1)
        observe R > 6 + 2*exp(-((x - 3.71)/0.01)^2) + 0.05*x
        limit g = R - 8.5
    """
    proved = 8 + 0.05 * 3.71
    truth = (phi(-1.5) - phi(proved - 10)) / phi(10 - proved)
    assert_agrees(imprel.parse(text).solve(seed=1).lower, truth, 1e-4, widest=0.05)


def test_a_formula_in_a_copula_has_no_outer_bound():
    text = """
        a = [0, 1]
        x, y ~ normal(0, 1)
        copula gaussian(corr=0.9*exp(-((a - 0.377)/0.002)^2)) on x, y
        limit g = 6 + 0.001*a - x - y
    """
    result = imprel.parse(text).solve("importance", seed=1)
    assert_agrees(result.upper, phi(-6.000377 / math.sqrt(3.8)), widest=0.05)
    assert result.upper.outer == 1 and not result.verdict(max_pf=0.5)


def test_an_outer_bound_that_meets_the_value_confirms_it():
    text = "c = [-1, 1]\nx ~ normal(0, 1)\nlimit g = 3 - abs(x - c)"
    result = imprel.parse(text).solve("importance", seed=1)
    assert result.proved and "confirmed" in str(result) and "cannot pass" not in str(result)
    assert result.lower.outer <= 2 * phi(-3) <= result.lower.ci[1]


def test_without_a_search_the_outer_bound_is_the_far_end_of_the_interval():
    result = imprel.parse("x ~ normal(mean=[0, 1], sd=1)\nlimit g = 3 - x").solve("mc", seed=1)
    assert (result.lower.outer, result.upper.outer) == (result.lower.ci[0], result.upper.ci[1])


def test_an_outer_bound_that_is_far_out_is_shown_everywhere(tmp_path):
    (file := tmp_path / "m.rel").write_text(
        "x, y ~ normal(mean=[-1, 1], sd=1)\nc = 9\nv = x^2 + y^2\nlimit g = c - v"
    )
    result = imprel.load(file).solve("importance", seed=1)
    assert result.upper.outer > 1.5 * stats.ncx2.sf(9, 2, 2) and not result.proved
    assert "cannot pass" in str(result)
    assert json.loads(result.to_json())["results"][0]["upper"]["outer"] == result.upper.outer
    lines = result.plot(kind="bounds").axes[0].lines
    assert result.upper.outer in [x for each in lines for x in each.get_xdata()]
    flags = ["--seed", 1, "--backend", "qmc"]
    assert "cannot pass" in run("solve", file, "--sweep", "c=8,9", *flags).output.replace("\n", " ")
    assert "cannot pass" in str(imprel.load(file).cdf("v", seed=1, quantiles=0.5))
    run("report", file, "--output", tmp_path / "m.html", *flags)
    assert "cannot pass" in (tmp_path / "m.html").read_text("utf-8")


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    place=st.floats(0.02, 0.98),
    width=st.floats(-4, -1).map(lambda x: 10**x),
    shape=st.sampled_from(["exp(-({})^2)", "max(0, 1 - abs({}))", "if(abs({}) < 1, 1, 0)"]),
)
def test_a_peak_is_found_wherever_it_is_and_however_narrow(place, width, shape):
    peak = shape.format(f"(a + e - {place!r})/{width!r}")
    text = f"a = [0, 1]\ne ~ normal(0, 1e-9)\nx ~ normal(0, 1)\nlimit g = 5 - x - max({peak}, a/2)"
    upper = imprel.parse(text).solve("importance", seed=1).upper
    assert_agrees(upper, phi(-4), 1e-3, widest=0.05)
    assert upper.outer >= 0.999 * phi(-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [1, 4, 14, 20, 27, 30, 36, 38, 125, 192, 205, 223, 292, 388, 422, 463, 606, 631, 743, 771, 863],
)
def test_generated_peaks(seed):
    outcome = judge(generate(seed, peaks=True))
    assert not [each for each in outcome.faults if each[0] not in ("slow", "outside")]


@pytest.mark.parametrize("seed", [1, 2])
def test_independent_parts_keep_their_own_peaks_given_readings(seed):
    text = """
    a, b, c = [0, 1]
    x, y ~ normal(0, 1)
    observe 1 ~ normal(mean=x, sd=1)
    observe -1 ~ normal(mean=y, sd=1)
    fn peak(t) = exp(-(t/0.002)^2)
    limit g = series(3 - x - 0.2*a*(1 - a), 3.5 - y - peak(b - 0.31) - peak(c - 0.77))
    """.replace("a, b, c = [0, 1]", "a = [0, 1]\nb = [0, 1]\nc = [0, 1]")
    spread = math.sqrt(0.5)
    truth = 1 - phi((2.95 - 0.5) / spread) * phi((1.5 + 0.5) / spread)
    upper = imprel.parse(text).solve(seed=seed).upper
    assert_agrees(upper, truth, widest=0.05)
    assert truth <= upper.outer < 1.5 * truth


@pytest.mark.parametrize("scatter", [1e-4, 3e-3])
def test_a_sharp_fragility_does_not_stall_the_search_over_a_mean(scatter):
    text = "m = [2, 2.2]\nx ~ moments(mean=m, sd=0.3, support=[1, 5])\nz ~ normal(0, 1)\n"
    upper = imprel.parse(text + f"limit g = 3.1 - x - {scatter}*z").solve(seed=1).upper
    # Cantelli's bound, which so little scatter lowers by under 2%.
    assert upper.value == pytest.approx(0.1, rel=0.03)
