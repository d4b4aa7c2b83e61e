"""`explain`, FORM and SORM, against geometry that can be worked by hand."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import imprel
from support import phi, run, strict_json

ABC = "a, b, c ~ normal(0, 1)\nlimit g = "
MEMBER = """
R ~ lognormal(quantile=0.774, at=0.05, cov=0.15)
G ~ normal(2, 0.2)
Q ~ gumbel_max(mean=3, cov=0.2)
Qk = quantile(Q, 0.98)
limit g = 11.256*R - G - Q
"""


def explained(text, **options):
    return imprel.parse(text).explain(seed=1, **options)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-2, 8), st.floats(-3, 3), st.floats(0.1, 3), st.floats(-6, 6))
def test_form_is_exact_for_a_plane_in_any_unit(beta, first, second, decades):
    length = math.hypot(first, second)
    margin = f"{10**decades!r}*({beta * length!r} + {first!r}*a - {second!r}*b)"
    bound = imprel.parse(ABC + margin).solve("form", seed=1).upper
    assert bound.value == pytest.approx(phi(-beta), rel=1e-5)
    (point,) = bound.design_points
    assert point.alpha["b"] == pytest.approx(-second / length, abs=1e-5)
    assert point.values["b"] == pytest.approx(beta * second / length, abs=1e-4)


def test_sorm_has_the_curvatures_of_a_turned_paraboloid():
    model = imprel.parse(ABC + "3 - a + 0.1*(b + c)^2 - 0.025*(b - c)^2")
    hazard = stats.norm.pdf(3) / phi(-3)
    wanted = phi(-3) / math.sqrt((1 + 0.4 * hazard) * (1 - 0.1 * hazard))
    assert model.solve("sorm", seed=1).upper.value == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("margin", "truth", "betas"),
    [
        ("series(1000*(3 - a), 0.001*(3.3 + b))", 1 - phi(3) * phi(3.3), [3, 3.3]),
        ("(3 - a)*(3.5 + a)", phi(-3) + phi(-3.5), [3, 3.5]),
        ("parallel(2 - a, 1.5 - b)", phi(-2) * phi(-1.5), [2.5]),
        ("series(3 - a, 3.1 - a)", phi(-3), [3, 3.1]),
        ("at_least(2, 2 - a, 2 - b, 2 - c)", stats.binom.sf(1, 3, phi(-2)), [8**0.5] * 3),
    ],
)
def test_every_mode_counts_once(margin, truth, betas):
    bound = imprel.parse(ABC + margin).solve("form", seed=1).upper
    assert bound.value == pytest.approx(truth, rel=2e-3)
    assert [each.beta for each in bound.design_points] == pytest.approx(betas, rel=1e-4)


def test_sets_and_parameters():
    laws = (
        "c = [-1, 2]\nR ~ pbox(normal([9, 10], 1))\nS ~ normal(4 - c^2, 1)\ne ~ interval(-1, 2)\n"
    )
    result = imprel.parse(laws + "limit g = R - S + (e - 0.5)^2").solve("form", seed=1)
    assert (result.lower.beta, result.upper.beta) == pytest.approx(
        (12.25 / 2**0.5, 5 / 2**0.5), 1e-3
    )
    (worst,), (best,) = result.upper.design_points, result.lower.design_points
    assert (worst.ends, best.ends["R"]) == ({"R": "low", "e": "inside"}, "high")
    assert worst.values == pytest.approx({"R": 6.5, "S": 6.5, "e": 0.5}, abs=0.01)


def test_an_approximation_claims_nothing():
    result = imprel.parse(ABC + "5 - a").solve("sorm", max_pf=0.1)
    assert result.upper.ci == (0, 1) and not result.proved
    assert result.verdict(max_pf=0.1).outcome == "needs_samples"
    assert "95%" not in str(result) and "approximation" in str(result)


def test_partial_factors():
    (point,) = explained(MEMBER).upper.design_points
    wind = stats.gumbel_r(3 - 0.6 * 0.450053, 0.6 * 0.779697).ppf(0.98)
    wanted = {"R": 0.774 / point.values["R"], "Q": point.values["Q"] / wind}
    assert point.partial_factors == pytest.approx(wanted, rel=1e-5)
    assert point.beta == pytest.approx(3.8, abs=0.01)


def test_a_resistance_stays_positive_when_it_is_tied_to_a_stronger_load():
    text = "R ~ normal(20, 1)\nS ~ normal(5, 4)\ncopula gaussian(corr=0.8) on R, S\nlimit g = R - S"
    (point,) = explained(text).upper.design_points
    assert point.alpha == pytest.approx({"R": 17**-0.5, "S": -4 * 17**-0.5}, abs=1e-4)
    assert point.values["R"] > 20


def test_a_conditional_variable_goes_by_its_name():
    (point,) = explained("m ~ normal(0, 3)\nx ~ normal(m, 4)\nlimit g = 15 - x").upper.design_points
    assert point.values == pytest.approx({"m": 5.4, "x": 15}, abs=1e-3)
    assert point.alpha == pytest.approx({"m": -0.6, "x": -0.8}, abs=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "x[1..20] ~ exponential(rate=1)\nlimit g = 38 - sum(x)",
        "n ~ poisson(mean=2)\nlimit g = 8.5 - n",
        ABC + "hypot(a - 2, b) - 0.2",
    ],
)
def test_a_design_point_that_misleads_gets_a_warning(text):
    assert "describe the upper bound badly" in "".join(explained(text).warnings)


def test_a_black_box_is_explained_with_no_more_runs():
    runs = []
    text = "extern f(a, b)\na, b ~ normal(0, 1)\nlimit g = 15 - f(a, b)"
    functions = {"f": lambda a, b: runs.append(a) or 3 * a - 4 * b}
    solved = imprel.parse(text, functions=functions).solve(seed=1)
    result = imprel.parse(text, functions=functions).explain(seed=1)
    assert len(runs) == 2 * solved.calls == 2 * result.calls
    assert result.upper.design_points[0].alpha == pytest.approx({"a": -0.6, "b": 0.8}, abs=0.01)
    assert imprel.parse(text, functions=functions).solve("form").upper.beta == pytest.approx(3)


def test_an_unknown_copula_has_no_design_point():
    with pytest.raises(imprel.UsageError, match="cannot be explained"):
        explained(f"{ABC}5 - a - b\ncopula unknown() on a, b")


def test_the_command_its_file_and_the_report(tmp_path):
    (file := tmp_path / "m.rel").write_text(MEMBER)
    assert "partial factor" in run("explain", file, "--plot", tmp_path / "m.png").output
    (tmp_path / "m.json").write_text(text := run("explain", file, "--json").stdout)
    assert imprel.load_results(tmp_path / "m.json")[0].to_json() + "\n" == text
    assert (
        "design_points"
        not in strict_json(run("solve", file, "--json").stdout)["results"][0]["upper"]
    )
    run("report", file, "--output", tmp_path / "m.html")
    page = (tmp_path / "m.html").read_text(encoding="utf-8")
    assert all(each in page for each in ("Why it fails", "What drives", "Where g fails"))
