"""`mc` and `qmc`: their intervals, budgets, seeds and point sets."""

import numpy as np
import pytest
from scipy import stats

import imprel
from imprel.backends.engines.counting import screen
from imprel.backends.numerics import points
from support import assert_agrees, assert_matches_case, example, phi

SEQUENCES = ["sobol", "halton", "faure", "korobov"]


def bounds(result):
    return result.lower, result.upper, result.calls


def test_the_interval_is_clopper_and_pearsons():
    result = example("toy_free").solve("mc", seed=1, samples=5000)
    exact = stats.binomtest(result.details["upper"]["failures"], 5000).proportion_ci()
    assert result.upper.ci == pytest.approx(tuple(exact), rel=1e-9)
    assert result.calls == 5000


@pytest.mark.parametrize("backend", ["mc", "qmc"])
def test_zero_and_one_have_intervals(backend):
    result = example("edge_never_to_always").solve(backend, seed=1, samples=1000)
    assert (result.lower.value, result.upper.value) == (0, 1)
    assert result.lower.ci == pytest.approx((0, 1 - 0.025**0.001))
    assert result.upper.ci == pytest.approx((0.025**0.001, 1))
    assert result.lower.beta is None
    assert "no failure was seen for the lower bound" in result.warnings[0]


@pytest.mark.parametrize("backend", ["mc", "qmc"])
def test_it_stops_at_the_precision(backend):
    result = example("portal_free").solve(backend, seed=1, precision=0.03)
    assert result.converged
    assert result.details["lower"]["standard_error"] <= 0.03 * result.lower.value
    assert result.calls < 200_000
    assert_matches_case(result, "portal_free")


def test_an_event_out_of_reach_is_said_to_be():
    result = example("edge_far_tail").solve("mc", seed=1)
    assert (result.upper.value, result.converged) == (0, False)
    assert "too rare for plain sampling" in " ".join(result.warnings)


@pytest.mark.parametrize("backend", ["mc", "qmc"])
def test_workers_do_not_change_the_result(backend):
    model = example("oscillator_free")
    results = [model.solve(backend, seed=7, precision=0.07, workers=count) for count in (1, 2, 5)]
    assert bounds(results[0]) == bounds(results[1]) == bounds(results[2])
    assert bounds(model.solve(backend, seed=8, precision=0.07)) != bounds(results[0])


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_each_sequence_is_right(sequence):
    result = example("portal_free").solve("qmc", seed=1, samples=50_000, sequence=sequence)
    assert result.calls == 50_000
    assert_matches_case(result, "portal_free", widest=0.08)


def test_the_papers_skip_and_leap():
    model = example("portal_free")
    options = {"seed": 1, "samples": 30_000, "sequence": "halton", "skip": 10_000}
    assert_matches_case(model.solve("qmc", leap=61, align=False, **options), "portal_free")
    with pytest.raises(imprel.UsageError, match="multiple of the Halton base 3"):
        model.solve("qmc", leap=21, **options)
    with pytest.raises(imprel.UsageError, match="only with `sequence=halton`"):
        model.solve("qmc", leap=61)


def test_qmc_scatters_clearly_less_than_mc():
    model = example("portal_free")

    def spread(backend):
        runs = [model.solve(backend, seed=seed, samples=10_000, workers=1) for seed in range(30)]
        return np.std([[run.lower.value, run.upper.value] for run in runs], axis=0)

    assert (spread("qmc") < 0.75 * spread("mc")).all()


@pytest.mark.parametrize(
    ("sequence", "count"), [("sobol", 256), ("halton", 900), ("faure", 81), ("korobov", 256)]
)
def test_each_axis_is_stratified_and_a_sequence_can_be_entered_anywhere(sequence, count):
    make = getattr(points, sequence)
    whole = make(3, 0, np.random.default_rng(1))(count)
    for row, cells in zip(whole, (4, 9, 25) if sequence == "halton" else [count] * 3, strict=True):
        assert set(np.bincount((row * cells).astype(int))) == {count // cells}
    np.testing.assert_allclose(make(3, 50, np.random.default_rng(1))(20), whole[:, 50:70])


def test_an_undefined_outcome_is_reported_with_place_and_frequency():
    result = example("edge_undefined").solve("mc", seed=1, samples=400_000)
    (warning,) = result.warnings
    assert "probability about 0.023" in warning
    assert "`sqrt(-" in warning
    assert "at x = -" in warning


@pytest.mark.parametrize("formula", ["x / x", "1 + sqrt(x)^2", "1 + 0*log(x)"])
def test_algebra_does_not_hide_an_undefined_value(formula):
    law = "x = max(z, 0)" if formula == "x / x" else "x = z"
    result = imprel.parse(f"z ~ normal(1, 1)\n{law}\nlimit g = {formula}").solve(
        "mc", seed=1, samples=20_000
    )
    assert result.lower.value == 0
    assert_agrees(result.upper, phi(-1))


def test_fuzzy_and_evidence_have_their_closed_forms():
    fuzzy = imprel.parse("x ~ fuzzy(0, 1, 3)\nlimit g = 2.5 - x").solve("qmc", seed=1)
    assert fuzzy.lower.value == 0
    assert_agrees(fuzzy.upper, 0.25)
    evidence = imprel.parse("x ~ evidence([1, 2]: 0.3, [1.5, 4]: 0.7)\nlimit g = x - 2")
    result = evidence.solve("mc", seed=1)
    assert_agrees(result.lower, 0.3)
    assert result.upper.value == 1


def test_a_model_with_nothing_random_is_one_box():
    result = imprel.parse("x ~ interval(0, 1)\nc = [0.2, 0.3]\nlimit g = c - x*(1 - x)").solve()
    assert (result.lower.ci, result.upper.ci) == ((0, 0), (1, 1))
    assert (result.calls, result.relaxed, result.converged) == (2, False, True)


SCREENED = [
    "x, y ~ pbox(normal(mean=[0, 0.2], sd=1))\nlimit g = 4 - x*y - sin(3*x)",
    "x, y ~ normal(0, 1)\nlimit g = min(3 - x, 1e3*(hypot(x - 0.3, y + 0.2) - 0.01))",
    "x ~ normal(3, 1)\ny ~ gamma(shape=2, scale=1)\nlimit g = sqrt(x) + 6 - y",
    "x ~ evidence([0, 5]: 0.01, [1, 2]: 0.79, [-1, 1]: 0.2)\ny ~ normal(0, 1)\nw ~ interval(0, 1)\n"
    "limit g = 5.5 - x - y - w",
    "x, y ~ lognormal(mean=1, cov=0.3)\ncopula clayton(kendall=0.5) on x, y\nlimit g = x + y - 0.9",
]


@pytest.mark.parametrize("backend", ["mc", "qmc"])
@pytest.mark.parametrize("text", SCREENED)
def test_screening_safe_cells_changes_no_count(text, backend, monkeypatch):
    def solve(after):
        monkeypatch.setattr(screen, "_LONG_COUNT", after)
        result = imprel.parse(text).solve(backend, seed=1, samples=150_000)
        return *bounds(result), result.warnings

    shares, passed = [], screen.Screen.passed

    def noting(own, scores):
        shares.append((found := passed(own, scores)).mean())
        return found

    monkeypatch.setattr(screen.Screen, "passed", noting)
    plain = solve(10**9)
    assert not shares
    assert solve(0) == plain
    assert np.mean(shares) < 0.5
