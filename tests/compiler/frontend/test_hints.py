"""Whoever does what a hint says must get the model that they meant."""

import math
import re

import pytest
from frontend_support import faults, result
from scipy import stats

import imprel
from imprel.compiler.frontend.laws import LAWS
from imprel.compiler.frontend.spellings import LAW_NAMES
from support import assert_agrees, phi


def offered(text):
    (fault,) = faults(text)
    return re.findall(r"`([^`]+)`", fault.fix)


# A formula, the part of it to replace, which offer to take, and what was meant.
@pytest.mark.parametrize(
    ("text", "part", "offer", "value"),
    [
        ("y = (3 kN - 1) kN", "1", 0, 2),
        ("y = (2 mm2) {m^2}", "mm2", 0, 2e-6),
        ("y = (2 mpa) kPa", "mpa", 0, 2000),
        ("y = (2 ton) kg", "ton", 2, 2032.0938176),
        ("y = ln(9)", "ln", 0, math.log(9)),
        ("y = arctan(1)", "arctan", 0, math.pi / 4),
        ("y = e", "e", 0, math.e),
        ("x = 3\ny = 2 x", "2 x", 0, 6),
        ("y = 1 + (2 > 1)", "(2 > 1)", 0, 2),
        ("y = sum(i for i in 3..1)", "3..1", 0, 6),
        ("T = 20 degC\ny = (2 {J/K} * T) J", " T)", 0, 586.3),
        ("T = 50 degC\ny = (2 {mm/K} * T) mm", " T)", 1, 60),
        ("y = if(68 degF > 0, 1, 2)", "> 0", 0, 1),
    ],
)
def test_a_formula_means_what_was_meant(text, part, offer, value):
    keeps = {" T)": " {})", "> 0": "> {}"}.get(part, "{}")
    head, _, tail = text.rpartition(part)
    assert result(head + keeps.format(offered(text)[offer]) + tail)[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("law", "names", "peer"),
    [
        ("pareto", "m = 0.5\na = 3", stats.pareto(3, scale=0.5)),
        ("chi2", "k = 3", stats.chi2(3)),
    ],
)
def test_a_law_that_is_offered_by_formula_is_that_law(law, names, peer):
    (written,) = offered(f"x ~ {law}(1)")
    model = imprel.parse(f"{names}\nx ~ {written}\nlimit g = 9 - x")
    assert_agrees(model.solve(seed=1).upper, peer.sf(9), 1e-6)


@pytest.mark.parametrize(
    ("word", "meant"),
    [("nromal", "normal"), ("gauss", "normal"), ("wiebull", "weibull"), ("genpareto", "gpd")],
)
def test_a_slip_or_a_synonym_is_corrected(word, meant):
    assert offered(f"x ~ {word}(1)") == [meant]


@pytest.mark.parametrize(
    "word",
    [
        *(
            "loglogistic",
            "halfnormal",
            "skewnormal",
            "invgamma",
            "loggamma",
            "betaprime",
            "laplace",
        ),
        *("nbinomial", "geometric", "weibull_max", "dweibull", "exponnorm", "erlang", "gumbel"),
    ],
)
def test_another_distribution_is_never_offered_as_the_same(word):
    assert "did you mean" not in faults(f"x ~ {word}(1)")[0].fix


def test_sigma_is_not_taken_for_the_sd_of_a_lognormal():
    assert offered("x ~ lognormal(mean=1, sigma=0.2)") == ["log_sd", "sd"]
    assert offered("x ~ normal(mean=1, sigma=0.2)") == ["sd"]


def test_a_relative_spread():
    text = "x ~ normal(mean=50 kN, sd=10 %)\nlimit g = 65 kN - x"
    (name,) = offered(text)
    assert_agrees(imprel.parse(text.replace("sd=", name)).solve(seed=1).upper, phi(-3), 1e-9)


def test_a_name_that_could_be_either_of_two_functions_gets_both():
    assert offered("y = sqr(9)") == ["x^2", "sqrt(x)"]


def test_the_hints_know_every_law():
    assert set(LAW_NAMES) == set(LAWS)
