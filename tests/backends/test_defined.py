"""Formulas that say with `defined` what an outcome with no value means, on every backend."""

import math

import pytest

import imprel
from support import assert_agrees, phi, run

FREE = "x ~ pbox(normal([{}, {}], 1))\n"
# Each model, with its bounds in closed form.
MODELS = {
    "no value fails": (
        "x ~ normal([2.5, 3], 1)\nlimit g = if(defined(sqrt(x)), 5 - sqrt(x), -1)",
        (phi(-3), phi(-2.5)),
    ),
    "no value is safe": (
        FREE.format(0, 0.5) + "u = sqrt(sqrt(x) - 1)\nlimit g = if(defined(u), 1 - u, 1)",
        (phi(-4), phi(-3.5)),
    ),
    "rewriting would lose it": (
        FREE.format(2.5, 3) + "limit g = if(defined(sqrt(x)^2 - x), 1, -1)",
        (phi(-3), phi(-2.5)),
    ),
    "observed": (
        "x ~ normal(0, 1)\nobserve defined(sqrt(x))\nlimit g = 3 - x",
        (2 * phi(-3), 2 * phi(-3)),
    ),
}
OTHERS = {
    "a pole with a probability": (
        "x ~ discrete(0: 0.01, 1: 0.99)\nlimit g = if(defined(x/x), 1, -1)",
        (0.01, 0.01),
    ),
    "a whole exponent": (
        "x ~ normal(0, 1)\nn ~ discrete(2: 0.99, 2.5: 0.01)\nlimit g = if(defined(x^n), 1, -1)",
        (0.005, 0.005),
    ),
    "a random exponent on boxes": (
        FREE.format(0, 0.5) + "n ~ uniform(-1, 2)\nu = (x/3)^(n + 1.5)\n"
        "limit g = if(defined(u), 1 - u, 1)",
        (phi(-3), phi(-2.5)),
    ),
    "two edges": (
        "x ~ pbox(normal([0, 0.03], 0.3))\nlimit g = if(defined(asin(x)), 9 - asin(x), -1)",
        (phi(-1 / 0.3) + phi(-1.03 / 0.3), phi(-1 / 0.3) + phi(-0.97 / 0.3)),
    ),
    "moments": (
        "x ~ moments(mean=3, sd=1, support=[-50, 50])\n"
        "limit g = if(defined(log(x)), 9 - log(x), -1)",
        (0, 0.1),
    ),
    "any copula": (
        "x, y ~ uniform(0, 1)\ncopula unknown() on x, y\nu = sqrt(1.8 - x - y)\n"
        "limit g = if(defined(u), 9 - u, -1)",
        (0, 0.2),
    ),
}


def assert_right(result, bounds):
    for bound, truth in zip((result.lower, result.upper), bounds, strict=True):
        if truth:
            assert_agrees(bound, truth, 1e-6)
        else:
            assert bound.value == 0
    assert not [each for each in result.warnings if "undefined" in each]


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("backend", ["importance", "subset", "certified"])
@pytest.mark.parametrize("name", MODELS)
def test_each_backend_finds_the_bounds(name, backend, seed):
    text, bounds = MODELS[name]
    assert_right(imprel.parse(text).solve(backend, seed=seed, precision=0.1), bounds)


@pytest.mark.parametrize("name", MODELS)
def test_form_is_exact_where_each_mode_is_a_plane(name):
    text, bounds = MODELS[name]
    result = imprel.parse(text).solve("form")
    assert (result.lower.value, result.upper.value) == pytest.approx(bounds, rel=1e-3)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("name", OTHERS)
def test_auto_finds_the_bounds(name, seed):
    text, bounds = OTHERS[name]
    assert_right(imprel.parse(text).solve(seed=seed, precision=0.05), bounds)


@pytest.mark.parametrize("seed", [1, 2])
def test_what_is_not_guarded_still_counts_both_ways(seed):
    text = "x, y ~ normal(3, 1)\nlimit g = if(defined(sqrt(x)), 9 - sqrt(x) - sqrt(y), -1)"
    result = imprel.parse(text).solve("importance", seed=seed)
    assert_agrees(result.lower, phi(-3), 1e-6)
    assert_agrees(result.upper, 1 - phi(3) ** 2, 1e-6)
    assert [each for each in result.warnings if "undefined" in each and "at y =" in each]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_guarded_mean_is_bounded(seed):
    text = "x ~ pbox(normal([0, 0.5], 1))\ny = if(defined(sqrt(x)), sqrt(x)^2, 0)"
    result = imprel.parse(text).mean("y", seed=seed)
    for bound, mean in ((result.lower, 0), (result.upper, 0.5)):
        assert_agrees(bound, mean * phi(mean) + math.exp(-(mean**2) / 2) / math.sqrt(2 * math.pi))


def test_the_report_shows_the_formula_as_written(tmp_path):
    (tmp_path / "m.rel").write_text(MODELS["no value fails"][0])
    assert run("report", tmp_path / "m.rel", "-o", tmp_path / "m.html").exit_code == 0
    assert ">defined</mi>" in (tmp_path / "m.html").read_text("utf-8")
