import math

import pytest
from frontend_support import faults, result

import imprel
from imprel.compiler.frontend import compile_model
from support import assert_agrees, phi


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("(20 degC) K", 293.15),
        ("(68 °F) degC", 20),
        ("(300 K) degC", 26.85),
        ("(50 degF - 0 degC) K", 10),
        ("(20 degC + 9 delta_degF) degC", 25),
        ("(20 degC + 5 K) degC", 25),
        ("(308.15 K - 20 degC) K", 15),
        ("max(20 degC, 86 degF) degC", 30),
        ("if(20 degC > 67 degF, 1, 0)", 1),
        ("1e-5 {1/degC} * (95 degF - 15 degC) * 1e4 + sin(0)", 2),
        ("mean((10, 20, 60) degC) K", 303.15),
        ("sd((32, 50, 68) degF) K", 10),
        ("interp(212 degF, (0, 200) degC, (1, 0))", 0.5),
    ],
)
def test_values(formula, value):
    assert result(f"y = {formula}")[0] == pytest.approx(value)


@pytest.mark.parametrize(
    "formula",
    [
        "20 degC + 5 degC",
        "2*(20 degC)",
        "20 degC * 1 m",
        "(20 degC)^4",
        "1/(20 degC)",
        "sqrt(9 degF)",
    ],
)
def test_a_sum_or_a_product_offers_kelvins_and_changes(formula):
    (fault,) = faults(f"y = {formula}")
    assert "K`" in fault.fix and "delta_deg" in fault.fix


@pytest.mark.parametrize(
    "law",
    [
        "normal(mean=20 degC, sd=5 degC)",
        "normal(sd=9 degF, mean=20 degC)",
        "normal(mean=68, sd=9) degF",
        "normal(mean=293.15 K, sd=5 delta_degC)",
        "normal(mean=20 degC, sd=5 K)",
    ],
)
def test_the_sd_of_a_temperature_is_a_change(law):
    bound = imprel.parse(f"T ~ {law}\nlimit g = 95 degF - T").solve(seed=1).upper
    assert_agrees(bound, phi(-3), 1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "T ~ normal(mean=20, cov=0.1) degC",
        "T ~ moments(cov=0.1, mean=20 degC)",
        "T ~ normal(20, 5) degC\nlimit g = T",
        "y = 20 degC > 5 delta_degC",
        "y = 20 degC > 0",
    ],
)
def test_what_depends_on_the_zero_of_the_scale_is_refused(text):
    assert len(faults(text)) == 1


KELVINS = "data d = (290, 291, 293, 295, 300) K\n"


@pytest.mark.parametrize(
    ("law", "median"),
    [
        ("truncate(weibull(shape=10, scale=300 K), upper=500 degC)", 300 * math.log(2) ** 0.1),
        ("truncate(exponential(rate=0.01 {1/K}), lower=-273.15 degC)", 100 * math.log(2)),
        ("truncate(weibull(shape=1, scale=5 degC), lower=0 degC)", 273.15 + 5 * math.log(2)),
        ("lognormal(mean=300 K, sd=1e-6 degC)", 300),
        ("mixture(normal(20 degC, 1 K): 0, exponential(mean=301 K, sd=1 K): 1)", 300 + math.log(2)),
    ],
)
def test_a_positive_family_starts_at_the_zero_of_its_own_scale(law, median):
    assert result(f"y = quantile({law}, 0.5) K")[0] == pytest.approx(median)


@pytest.mark.parametrize(
    "law", ["ks(d, support=[0, 400] degC)", "truncate(fit(weibull, d), upper=400 degC)"]
)
def test_data_in_kelvins_stay_in_kelvins(law):
    (variable,) = compile_model(f"{KELVINS}T ~ {law}").variables
    assert variable.unit == "K"


@pytest.mark.parametrize(
    "law",
    [
        "mixture(normal(20 degC, 2 K): 0.5, weibull(shape=10, scale=300 K): 0.5)",
        "mixture(normal(20 degC, 2 K): 0.5, lognormal(mean=300 K, sd=20 K): 0.5)",
        "mixture(normal(300 K, 2 K): 0.5, lognormal(mean=20 degC, sd=20 K): 0.5)",
        "mixture(normal(300 K, 2 K): 0.5, normal(mean=20 degC, cov=0.1): 0.5)",
    ],
)
def test_a_law_that_counts_from_zero_is_not_moved_to_another_scale(law):
    (fault,) = faults(f"T ~ {law}")
    assert "cannot be in both" in fault.message
