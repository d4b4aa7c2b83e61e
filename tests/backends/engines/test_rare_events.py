"""`subset`, `importance` and `auto` where they are most easily fooled."""

import time

import numpy as np
import pytest
from hard_models import HARD
from scipy import integrate, stats

import imprel
from imprel.backends.core.budget import Budget, Deadline, OutOfBudgetError
from imprel.backends.core.errors import Stop
from support import EXPECTED, assert_agrees, assert_matches_case, example, phi

pytestmark = pytest.mark.usefixtures("without_enclosures")

RARE = ["subset", "importance", "auto"]


def one_normal(formula):
    return imprel.parse(f"x ~ normal(0, 1)\nlimit g = {formula}")


@pytest.mark.parametrize("sampler", ["conditional", "metropolis"])
@pytest.mark.parametrize("jumps", [True, False])
def test_subset_is_unbiased_and_its_intervals_hold(sampler, jumps):
    model = imprel.parse("x[1..3] ~ normal(0, 1)\nlimit g = 4*sqrt(3) - sum(x)")
    options = {"samples": 1000, "sampler": sampler, "jumps": jumps}
    runs = [model.solve("subset", seed=seed, **options).upper for seed in range(80)]
    ratios = np.array([run.value for run in runs]) / phi(-4)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(80)
    # Fewer than 69 of 80 has a chance below 1 in 1,000 at a true 95%.
    assert sum(run.ci[0] <= phi(-4) <= run.ci[1] for run in runs) >= 69


def test_subset_keeps_its_levels():
    levels = (
        one_normal("4.5 - x").solve("subset", seed=1, samples=20_000).details["upper"]["levels"]
    )
    assert len(levels) == 6
    for threshold, probability in levels:
        assert probability == pytest.approx(phi(threshold - 4.5), rel=0.25)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("if(x > 3.5, -1, 1)", phi(-3.5)),
        ("1 - sign(x - 2) - 2*sign(x - 4)", phi(-4)),
        ("max(4 - x, 0)", phi(-4)),
    ],
)
def test_subset_crosses_plateaus_and_steps(formula, truth):
    result = one_normal(formula).solve("subset", seed=1, samples=5000)
    assert_agrees(result.upper, truth, widest=0.4)


def test_subset_says_when_a_plateau_hides_everything():
    result = one_normal("-sign(x - 7)").solve("subset", seed=1, samples=1000)
    assert (result.upper.value, result.converged) == (0, False)
    assert phi(-7) < result.upper.ci[1] < 1e-4
    assert "flat" in result.warnings[0]


def test_subset_follows_the_condition_of_an_if():
    result = one_normal("if(x > 7, -1, 1)").solve("subset", seed=1, samples=5000)
    assert_agrees(result.upper, phi(-7), widest=0.6)


def test_subset_says_when_its_chains_cannot_move():
    model = imprel.parse("x, y ~ normal(0, 1)\nlimit g = hypot(x - 1, y) - 1e-7")
    result = model.solve("subset", seed=1, samples=500, sampler="metropolis", jumps=False)
    assert not result.converged
    assert result.upper.ci[1] > np.exp(-0.5) * 1e-14 / 2


def test_subset_notices_a_region_that_its_levels_led_away_from():
    text, truth, _ = HARD["misleading_slope"]
    result = imprel.parse(text).solve("subset", seed=1, samples=500)
    assert result.upper.ci[0] <= truth <= result.upper.ci[1]


@pytest.mark.parametrize(("around", "others"), [(6, 1), (8, 1), (6, 20)])
def test_failures_all_around_the_origin_take_few_samples(around, others):
    model = imprel.parse(
        f"x[1..{around}] ~ normal(0, 1)\nz[1..{others}] ~ normal(0, 1)\n"
        f"limit g = 8 + 0.4*sum(z)/sqrt({others}) - hypot(x)"
    )
    radii = np.linspace(4, 12, 801)
    truth = integrate.simpson(stats.norm.pdf(radii, 8, 0.4) * stats.chi.sf(radii, around), x=radii)
    # One wide Gaussian is worth about a twentieth of its samples, so 1% takes 200,000 or so.
    result = model.solve("importance", seed=1, max_calls=1_500_000)
    assert result.converged
    assert_agrees(result.upper, truth, widest=0.03)


@pytest.mark.parametrize("backend", RARE)
def test_never_and_always(backend):
    never = one_normal("1 + x^2").solve(backend, seed=1)
    assert (never.upper.value, never.converged) == (0, True)
    assert 0 < never.upper.ci[1] < 1e-290
    always = one_normal("-1 - x^2").solve(backend, seed=1)
    assert (always.lower.value, always.converged) == (1, True)


@pytest.mark.parametrize("backend", RARE)
def test_a_speck_far_out_is_inside_the_interval(backend):
    result = one_normal("if(abs(x - 15) < 1e-9, -1, 1)").solve(backend, seed=1)
    truth = 2e-9 * np.exp(-112.5) / np.sqrt(2 * np.pi)
    assert result.upper.ci[0] <= truth <= result.upper.ci[1] < 1e-30
    assert result.converged == (backend != "subset")


def test_importance_finds_both_sides_of_the_oscillator():
    result = example("oscillator_free").solve("importance", seed=3)
    # Only the upper bound is common enough for a census.
    assert "over 2 failure modes" in result.details["method"][0]
    assert "around 2 design points" in result.details["method"][1]
    assert_matches_case(result, "oscillator_free", widest=0.03)


def test_a_monotone_variable_is_integrated_along_lines():
    result = imprel.parse("x[1..4] ~ normal(0, 1)\nlimit g = 12 - sum(x)").solve(seed=1)
    assert result.details["upper"]["lines"]
    assert_agrees(result.upper, phi(-6), widest=0.004)


def test_auto_says_which_method_and_why():
    result = example("parabola_free").solve(seed=1)
    assert [result.details[side]["backend"] for side in ("lower", "upper")] == ["importance", "qmc"]
    assert "because failure is common" in result.details["method"][1]


def test_auto_hands_moments_to_lp_unless_asked_to_relax():
    model = example("portal_moments_unbounded")
    assert model.solve(seed=1, precision=0.05, workers=2).backend == "lp"
    relaxed = model.solve(seed=1, relax=True)
    assert relaxed.relaxed
    assert_agrees(relaxed.upper, EXPECTED["portal_moments_unbounded"]["relaxed"][1], 0.005)


def test_auto_keeps_a_black_box_within_its_budget():
    model = example("toy_free")
    result = model.solve(seed=1, black_box=True, max_calls=30, batch=2)
    assert result.backend == "kriging"
    assert_matches_case(result, "toy_free")
    wide = imprel.parse("x[1..201] ~ normal(0, 1)\nlimit g = 40 - sum(x)")
    result = wide.solve(black_box=True, max_calls=20_000, seed=1)
    assert result.calls <= 20_000
    assert_agrees(result.upper, phi(-40 / 201**0.5), widest=0.5)


@pytest.mark.parametrize("backend", [*RARE, "mc", "qmc"])
@pytest.mark.parametrize("name", ["tube", "oscillator_parametric"])
@pytest.mark.parametrize("calls", [1, 300, 5000, 60_000])
@pytest.mark.slow
def test_a_call_budget_is_kept_and_the_intervals_still_hold(backend, name, calls):
    result = example(name).solve(backend, seed=1, max_calls=calls, precision=0.001)
    assert result.calls <= calls
    assert not result.converged
    for side in ("lower", "upper"):
        low, high = getattr(result, side).ci
        assert low / 2 <= EXPECTED[name][side] <= high * 2


@pytest.mark.parametrize("backend", [*RARE, "mc", "qmc"])
def test_no_time_at_all_gives_bounds_that_hold(backend):
    result = one_normal("3 - x").solve(backend, max_seconds=1e-9)
    assert (result.lower.value, result.upper.value, result.converged) == (0, 1, False)
    assert "time ran out" in result.warnings[0]


def test_subset_keeps_calls_for_its_check_when_the_budget_runs_out():
    model = imprel.parse("x, y ~ normal(0, 1)\nlimit g = if(x > 4.5, -1, 7 - y)")
    result = model.solve("subset", seed=1, precision=0.002, max_calls=600_000)
    assert not result.converged
    assert result.upper.ci[0] <= phi(-4.5) <= result.upper.ci[1]


def test_a_stage_that_runs_out_of_time_does_not_blame_the_calls():
    whole = Budget(10**9, Deadline(time.time() + 1000))
    with pytest.raises(OutOfBudgetError) as caught:
        whole.share(0).require(1)
    assert caught.value.cause is Stop.TIME


def test_subset_simulation_has_no_bias_with_few_seeds_for_its_inputs():
    model = imprel.parse("x[1..201] ~ normal(0, 1)\nlimit g = 40 - sum(x)")
    found = np.array([model.solve("subset", samples=1500, seed=x).upper.value for x in range(12)])
    assert found.mean() == pytest.approx(phi(-40 / 201**0.5), abs=4 * found.std(ddof=1) / 12**0.5)
