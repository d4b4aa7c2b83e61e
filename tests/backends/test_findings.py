"""How a method's estimates become a result, and what verdict that allows."""

from dataclasses import replace

import pytest

import imprel
from imprel.backends.core.errors import Reason, Stop, Unquantified
from imprel.backends.core.estimate import Estimate
from imprel.backends.core.findings import BandFindings, BoundFindings
from imprel.backends.core.grid import Grid
from imprel.backends.core.problem import Side
from imprel.backends.core.result import Level, Quantile, probability_bound
from imprel.backends.questions.probability import at_optimum
from imprel.backends.reductions.parts import combined
from imprel.backends.reductions.search import Optimum
from imprel.backends.structure.decomposition import Gate
from imprel.studies.batch import answer, answer_cdf

RECIPE = imprel.parse("x ~ normal(0, 1)\nlimit g = 3 - x")._recipe


class Trouble(Reason):
    MISSED = Unquantified("it missed a region")
    STOPPED = "it stopped: {}"


def answering(question, kind, /, **fields):
    request = RECIPE.request(question, "g", "mc", {})
    methods = {question: lambda problem, *_: kind(problem=problem, **fields)}
    return replace(request, backend=replace(request.backend, methods=methods))


def about(value, shortfall=None, error=0.02):
    ci = (value * (1 - error), value * (1 + error))
    return Estimate(value, ci, value * error / 2, "", shortfall)


def result_of(lower, upper, **fields):
    estimates = {Side.LOWER: lower, Side.UPPER: upper}
    return answer(answering("solve", BoundFindings, estimates=estimates, **fields))


@pytest.mark.parametrize("question", ["failure", "mean"])
def test_estimates_that_cross_by_chance_share_one_interval(question):
    result = result_of(about(0.102), about(0.1), question=question)
    assert (result.lower.value, result.upper.value, result.converged) == (0.1, 0.102, True)
    assert result.lower.ci == result.upper.ci == pytest.approx((0.098, 0.10404))


@pytest.mark.parametrize("max_pf", [0.099, 0.101, 0.103])
def test_no_verdict_comes_from_where_estimates_cross(max_pf):
    assert result_of(about(0.102), about(0.1)).verdict(max_pf=max_pf).outcome == "needs_samples"


def test_estimates_that_contradict_each_other_are_no_grounds_for_met():
    result = result_of(about(1e-4), about(1e-6))
    assert (result.converged, result.proved) == (False, False)
    assert [result.verdict(max_pf=p).outcome for p in (1e-5, 1e-2)] == ["needs_samples"] * 2


def test_the_bounds_of_a_distribution_are_in_order():
    high, low = probability_bound(0.6, (0.55, 0.65)), probability_bound(0.5, (0.45, 0.55))
    rows = {"levels": [Level(0, high, low, high, low)], "quantiles": [Quantile(0.5, high, low)]}
    band = answer_cdf(answering("cdf", BandFindings, **rows), Grid())
    (level,), (quantile,) = band.levels, band.quantiles
    for lower, upper in (
        (level.cdf_lower, level.cdf_upper),
        (level.exceedance_lower, level.exceedance_upper),
        (quantile.lower, quantile.upper),
    ):
        assert (lower.value, upper.value, lower.ci) == (0.5, 0.6, (0.45, 0.65))


@pytest.mark.parametrize("reason", [Trouble.MISSED, Trouble.STOPPED.given(Trouble.MISSED)])
def test_an_unquantified_omission_is_no_grounds_for_met_even_once_saved(reason, tmp_path):
    result = result_of(about(1e-5), about(1e-4, reason))
    (tmp_path / "saved.json").write_text(result.to_json())
    for each in (result, *imprel.load_results(tmp_path / "saved.json")):
        assert not each.proved
        assert each.verdict(max_pf=0.1).outcome == "needs_samples"
        assert each.verdict(max_pf=1e-6).outcome == "not_met"
        assert "the intervals do not show" in " ".join(str(each).split())
    assert result_of(about(1e-5), about(1e-4, Stop.TIME)).verdict(max_pf=0.1)


def test_a_search_that_was_cut_short_does_not_hide_an_unquantified_omission():
    problem = RECIPE.request("solve", "g", "mc", {}).problem
    estimate, optimum = about(1e-4, Trouble.MISSED), Optimum({}, shortfall=Stop.TIME)
    assert at_optimum(problem, Side.UPPER, estimate, optimum, 1.0).shortfall is Trouble.MISSED


@pytest.mark.parametrize(("reason", "kept"), [(Trouble.MISSED, Trouble.MISSED), (Stop.TIME, None)])
def test_a_slight_part_of_a_system_matters_only_if_it_is_unquantified(reason, kept):
    parts = [about(1e-3), about(1e-9, reason)]
    assert combined(Gate.of([0, 1]), parts, 0.05).shortfall is kept


def test_what_the_lower_bound_left_out_is_bounded_by_the_upper():
    result = result_of(about(1e-9, Trouble.MISSED), about(1e-4))
    assert (result.converged, result.proved) == (False, False)
    assert result.lower.ci[1] == result.upper.ci[1]
    assert [result.verdict(max_pf=p).outcome for p in (1e-5, 0.1)] == ["needs_samples", "met"]


def test_a_negligible_lower_bound_need_not_converge():
    result = result_of(about(5e-8, Stop.TIME, error=0.8), about(1e-4))
    assert result.converged
    (warning,) = result.warnings
    assert "between 1e-08 and 9e-08" in warning
    assert not result_of(about(6e-8, Stop.TIME, error=0.8), about(1e-4)).converged
