import math

import numpy as np
import pytest

import imprel
from imprel.backends.core.budget import Budget
from imprel.backends.surrogates.ipm.training import train
from support import EXPECTED, example, phi

APPROACHES = ("reweight", "independent", "focal")


def assert_near(result, lower, upper, tolerance):
    for bound, truth in ((result.lower, lower), (result.upper, upper)):
        assert bound.value == pytest.approx(truth, rel=tolerance)
        assert bound.ci[0] <= truth <= bound.ci[1]


def assert_near_case(result, name, tolerance):
    assert_near(result, EXPECTED[name]["lower"], EXPECTED[name]["upper"], tolerance)


def with_box(text, **functions):
    return imprel.parse(text, functions=functions)


@pytest.mark.parametrize(
    ("name", "approach", "tolerance"),
    [
        ("beam", "reweight", 0.03),
        ("beam", "independent", 0.12),
        ("beam", "focal", 0.12),
        ("oscillator_ipm", "reweight", 0.2),
        # The paper's own errors at degree 2 are 12% and more.
        ("oscillator_ipm", "independent", 0.12),
        ("oscillator_ipm", "focal", 0.12),
    ],
)
def test_the_papers_cases(name, approach, tolerance):
    result = example(name).solve("ipm", approach=approach, samples=1000, black_box=True, seed=1)
    assert_near_case(result, name, tolerance)
    assert not result.proved
    # Only there does the guarantee leave less than the bound itself in doubt.
    assert result.converged == ((name, approach) == ("beam", "reweight"))
    # A corner that is drawn twice is run once.
    assert 800 < result.calls <= 1000 if approach == "focal" else result.calls == 1000
    assert result.relaxed == (approach != "reweight")


@pytest.mark.parametrize("name", ["toy_free", "truss_free", "tube", "edge_far_tail"])
@pytest.mark.slow
def test_boxes_copulas_and_rare_events(name):
    result = example(name).solve("ipm", seed=1)
    assert_near_case(result, name, 0.06)
    assert any("guarantee" in each for each in result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_needless_terms_do_not_make_the_bounds_too_narrow(seed):
    result = example("parabola_free").solve("ipm", approach="independent", degree=5, seed=seed)
    assert result.lower.value <= EXPECTED["parabola_free"]["lower"]
    assert result.upper.value >= EXPECTED["parabola_free"]["upper"]


def test_the_reliability_is_stated_and_carried_into_the_intervals():
    result = example("beam").solve("ipm", degree=1, seed=1)
    stated, curve = result.details["reliability"], result.details["reliability_curve"]
    assert round(stated["a_priori"], 2) == 0.98
    assert 0 < stated["support_constraints"] <= stated["variables"] == 6
    assert stated["at_bounds"] < stated["level"] < max(stated["a_priori"], stated["wait_and_judge"])
    assert result.upper.ci[1] >= result.upper.value + 1 - stated["at_bounds"]
    assert result.lower.ci[0] <= result.lower.value - (1 - stated["at_bounds"])
    assert any(each.startswith("Reliability 0.98") for each in result.details["method"])
    assert curve["confidence"] == sorted(curve["confidence"])
    assert curve["reliability"] == sorted(curve["reliability"], reverse=True)
    assert curve["reliability"][curve["confidence"].index(0.999)] == pytest.approx(stated["level"])


def test_a_requirement_is_met_only_with_room_for_the_points_outside():
    model = imprel.parse("x ~ normal(mean=[-0.2, 0.5], sd=1)\nlimit g = 4 - x^2")
    truth = phi(-1.5) + phi(-2.5)
    tight, loose = (model.solve("ipm", max_pf=truth + room, seed=1) for room in (0.01, 0.1))
    assert 0.01 < 1 - tight.details["reliability"]["at_bounds"] < 0.05
    assert tight.upper.outer > truth + 0.01
    assert truth < loose.upper.outer <= truth + 0.1


def test_a_wanted_reliability_picks_the_number_of_runs():
    result = example("beam").solve("ipm", reliability=0.99, approach="independent", seed=1)
    assert result.details["reliability"]["level"] >= 0.99
    assert result.details["reliability"]["a_priori"] < 0.991
    assert result.calls == result.details["reliability"]["points"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"approach": "independent", "degree": 1},
        {"approach": "focal", "basis": "radial", "degree": 2},
        {"loss": "weighted", "degree": 2},
        {"loss": "tanh", "degree": 1},
        {"discard": 3, "degree": 1},
    ],
    ids=str,
)
def test_fresh_points_fall_inside_as_often_as_stated(options):
    model = imprel.parse(
        "x ~ normal(mean=[0, 1], sd=1)\ny ~ pbox(normal(mean=[0, 0.5], sd=1))\n"
        "limit g = 2 - abs(x) - sin(3*y)"
    )
    for seed in range(6):
        request = model._recipe.request(
            "solve", None, "ipm", {"seed": seed, "samples": 300, **options}
        )
        trained = train(request.problem, request.settings, Budget())
        [fresh], [predictor] = (
            trained.plan.design.observe(5000, "fresh", Budget()),
            trained.predictors,
        )
        low, high = predictor(fresh.inputs)
        outside = np.mean((fresh.low < low) | (fresh.high > high))
        assert outside <= trained.guarantee.violation(1e-3) < 0.5


@pytest.mark.parametrize("approach", APPROACHES)
def test_a_noisy_simulator_is_bounded_whatever_its_noise(approach):
    noise = np.random.default_rng(1)
    model = with_box(
        "extern f(x)\nx ~ normal(0, 1)\nlimit g = 1 - f(x)",
        f=lambda x: x + noise.uniform(-0.3, 0.3),
    )
    result = model.solve("ipm", approach=approach, seed=1)
    assert_near(result, phi(-1.3), phi(-0.7), 0.05)


@pytest.mark.parametrize("options", [{}, {"loss": "tanh"}, {"basis": "radial"}], ids=str)
def test_a_discontinuous_simulator_is_enclosed(options):
    model = with_box(
        "extern f(x)\nx ~ normal(mean=[0, 0.3], sd=1)\nlimit g = 1.5 - f(x)",
        f=lambda x: x + 0.5 * (x > 0.5),
    )
    result = model.solve("ipm", seed=1, **options)
    # The jump is 0.5, so no interval needs to be wider than that.
    assert phi(-1.5) <= result.lower.value <= phi(-1) * 1.04
    assert phi(-0.7) / 1.04 <= result.upper.value <= phi(-0.2)


@pytest.mark.parametrize(
    ("pick", "lower", "upper"),
    [
        ("pick = [0, 1]", phi(-1), phi(-1)),
        ("pick ~ interval(0, 1)", phi(-1) ** 2, 1 - phi(1) ** 2),
    ],
)
def test_rival_models_each_get_a_predictor(pick, lower, upper):
    model = with_box(
        f"extern a(x)\nextern b(x)\nx, y ~ normal(0, 1)\n{pick}\n"
        "limit g = 1 - if(pick < 0.5, a(x), b(y))",
        a=lambda x: x,
        b=lambda x: -x,
    )
    result = model.solve("ipm", samples=600, seed=1)
    assert_near(result, lower, upper, 0.04)
    assert result.details["predictor"]["responses"] == 2
    assert (result.calls, result.details["reliability"]["points"]) == (600, 300)


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize("threshold", ["c = [1, 2]", "c ~ interval(1, 2)", "c ~ fuzzy(1, 1, 2, 2)"])
def test_an_imprecise_threshold_costs_no_runs_and_no_reliability(approach, threshold):
    batches = []
    model = with_box(
        f"extern f(x) = python(vectorised=true)\nx ~ normal(0, 1)\n{threshold}\nlimit g = c - f(x)",
        f=lambda x: batches.append(len(x)) or x,
    )
    result = model.solve("ipm", approach=approach, samples=200, seed=1)
    assert_near(result, phi(-2), phi(-1), 0.04)
    stated = result.details["reliability"]
    assert sum(batches) == result.calls == stated["points"] == 200
    assert stated["at_bounds"] == pytest.approx(stated["level"])


def test_declared_directions_make_focal_exact():
    model = with_box(
        "extern f(x increasing, y decreasing)\nx ~ pbox(normal(mean=[0, 0.5], sd=1))\n"
        "y ~ interval(0, 0.5)\nlimit g = 1 - f(x, y)",
        f=lambda x, y: x - y,
    )
    result = model.solve("ipm", samples=400, seed=1)
    assert_near(result, phi(-1.5), phi(-0.5), 0.04)
    stated = result.details["reliability"]
    assert result.details["predictor"]["approach"] == "focal"
    assert (stated["points"], stated["epistemic"]) == (200, 1)
    assert_near(model.solve("ipm", approach="reweight", seed=1), phi(-1.5), phi(-0.5), 0.04)


@pytest.mark.parametrize(
    "law",
    [
        "evidence([0, 1]: 0.3, [0.5, 2]: 0.7)",
        "fuzzy(0, 1, 2)",
        "moments(mean=1, sd=0.3, support=[0, 2])",
        "truncate(normal(mean=[0.5, 1], sd=1), lower=0)",
        "uniform(lower=0, upper=[1, 2])",
    ],
)
def test_every_kind_of_law_agrees_with_sampling(law):
    model = imprel.parse(f"x ~ {law}\ny ~ normal(0, 1)\nlimit g = 2 - x - y")
    reference = model.solve("qmc", seed=1, precision=0.002)
    result = model.solve("ipm", samples=200, seed=1, relax=law.startswith("moments"))
    assert_near(result, reference.lower.value, reference.upper.value, 0.04)
    assert result.relaxed == reference.relaxed


def test_failed_runs_widen_the_bounds_and_cost_reliability():
    text = "extern f(x)\nx ~ normal(0, 1)\nlimit g = 1 - f(x)"
    sound = with_box(text, f=lambda x: x).solve("ipm", seed=1)
    model = with_box(text, f=lambda x: math.nan if abs(x) > 1.5 else x)
    result = model.solve("ipm", seed=1)
    error = 4 * math.sqrt(phi(-1.5) / 1000)
    assert result.lower.value == pytest.approx(phi(-1) - phi(-1.5), abs=error)
    assert result.upper.value == pytest.approx(phi(-1) + phi(-1.5), abs=error)
    assert result.details["reliability"]["level"] < 1 - 2 * phi(-1.5)
    assert sound.details["reliability"]["level"] > 0.98
    mean = model.mean("g", "ipm", seed=1)
    assert (mean.lower.value, mean.upper.value) == (-math.inf, math.inf)
    median = model.cdf("g", "ipm", quantiles=0.5, seed=1).quantiles[0]
    assert median.lower.value < 1 - 0.17 and median.upper.value > 1 + 0.17


def test_discarding_frees_the_predictor_from_outliers():
    def glitchy(x):
        return x + 50 * (np.arange(len(x)) % 100 == 7)

    text = "extern f(x) = python(vectorised=true)\nx ~ normal(0, 1)\nlimit g = 1 - f(x)"
    kept, dropped = (
        with_box(text, f=glitchy).solve("ipm", samples=300, degree=1, discard=count, seed=1)
        for count in (0, 3)
    )
    assert kept.upper.value > 0.9
    assert_near(dropped, phi(-1), phi(-1), 0.04)
    assert dropped.details["reliability"]["level"] < kept.details["reliability"]["level"]


def test_the_tanh_loss_narrows_the_bounds():
    model = imprel.parse("x, y ~ normal(0, 1)\nlimit g = 2 - abs(x) - 0.3*y")
    plain, sharp = (
        model.solve("ipm", degree=2, loss=each, seed=1, black_box=True)
        for each in ("plain", "tanh")
    )
    assert sharp.upper.value - sharp.lower.value < plain.upper.value - plain.lower.value
    assert sharp.details["reliability"]["points"] == 900
    assert sharp.details["reliability"]["a_priori"] is None


@pytest.mark.slow
def test_the_mean_of_the_modal_model():
    model = example("modal")
    reference, result = model.mean("second", seed=1), model.mean("second", "ipm", seed=1)
    assert_near(result, reference.lower.value, reference.upper.value, 0.01)
    assert (result.calls, result.unit) == (1000, "Hz")


def test_the_distribution_of_a_response():
    model = with_box("extern f(x)\nx ~ normal(mean=[0, 0.5], sd=1)\nu = f(x)", f=lambda x: 2 * x)
    band = model.cdf("u", "ipm", at=1, quantiles=(0.001, 0.5), seed=1)
    level, (tail, median) = band.levels[0], band.quantiles
    assert (level.cdf_lower.value, level.cdf_upper.value) == pytest.approx((0.5, phi(0.5)), 0.04)
    assert (median.lower.value, median.upper.value) == pytest.approx((0, 1), abs=0.02)
    miss = 1 - band.details["reliability"]["at_bounds"]
    assert level.cdf_upper.ci[1] >= level.cdf_upper.value + miss
    assert phi(median.lower.ci[0] / 2) <= 0.5 - miss
    assert tail.lower.ci[0] == -math.inf
    assert band.calls == 1000


def test_a_journal_serves_a_second_fit_and_a_larger_batch(tmp_path):
    def solve(**options):
        journal = tmp_path / "runs.sqlite"
        return example("toy_free").solve("ipm", black_box=True, journal=journal, **options)

    first, again = solve(samples=100, seed=1), solve(samples=100)
    assert (again.lower, again.upper) == (first.lower, first.upper)
    assert solve(samples=100, degree=1).details["runs"]["new"] == 0
    assert solve(samples=150).details["runs"]["new"] == 50


def test_budgets():
    model = example("beam")
    short = model.solve("ipm", samples=500, max_calls=100, seed=1)
    assert (short.calls, short.converged) == (100, False)
    for options in ({"max_calls": 3}, {"max_seconds": 1e-9}):
        nothing = model.solve("ipm", seed=1, **options)
        assert (nothing.lower.value, nothing.upper.value, nothing.converged) == (0, 1, False)


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        ("interval(0, 1)", {}, "nothing in it is random"),
        ("moments(mean=1)", {}, "x can reach infinity"),
        ("normal(0, 1)", {"samples": 4}, "needs at least 5 runs"),
        ("normal(0, 1)", {"samples": 100, "reliability": 0.9}, "not both"),
        ("normal(0, 1)", {"reliability": 1 - 1e-9}, "too large a linear program"),
        ("normal(0, 1)", {"loss": "tanh", "discard": 1}, "needs a convex loss"),
        ("normal(0, 1)", {"draws": 3}, "only with `approach=focal`"),
        ("fuzzy(0, 1, 2)", {"approach": "reweight", "basis": "radial"}, "cannot bound a radial"),
        ("uniform(0, 2)", {"published": True, "approach": "reweight"}, "independent and normal"),
    ],
)
def test_refusals(law, options, message):
    with pytest.raises(imprel.UsageError, match=message):
        imprel.parse(f"x ~ {law}\nlimit g = 1 - x").solve("ipm", **options)


def test_each_mode_of_a_formula_has_its_own_predictor():
    text = "x, y ~ pbox(normal(mean=[-0.1, 0.1], sd=1))\n"
    text += "limit g = series(2 - x, 100*(2.5 - abs(y + 0.2)))"
    split, whole = (imprel.parse(text).solve("ipm", seed=1, black_box=x) for x in (False, True))
    lower, upper = (
        1 - phi(2 - shift) * (phi(2.3 - shift) - phi(shift - 2.7)) for shift in (-0.1, 0.1)
    )
    assert_near(split, lower, upper, 0.04)
    assert (split.calls, split.details["predictor"]["responses"]) == (1000, 2)
    assert whole.upper.value > 1.5 * upper
    assert not whole.converged


def test_an_interval_that_says_nothing_is_not_converged():
    result = example("portal_free").solve("ipm", seed=1)
    assert (result.upper.ci, result.converged) == ((0, 1), False)
    assert any("too much to tell its size" in each for each in result.warnings)
    model = imprel.parse("x ~ normal(0, 1)\ny = 2*x")
    assert model.cdf("y", "ipm", quantiles=[0.5], seed=1).converged
    assert not model.cdf("y", "ipm", quantiles=[0.999], seed=1).converged


@pytest.mark.parametrize("seed", [1, 2])
def test_a_bound_that_the_predictors_width_has_moved_is_not_converged(seed):
    text = "x ~ uniform(0, 1)\nslack ~ interval(-0.1, 0.1)\n"
    result = imprel.parse(text + "limit g = x + 0.1*sin(40*x)^2 + slack - 0.5").solve(
        "ipm", seed=seed
    )
    x = np.linspace(0, 1, 100_001)
    lower = np.mean(x + 0.1 * np.sin(40 * x) ** 2 <= 0.4)
    assert result.lower.ci[0] <= lower <= result.lower.ci[1]
    assert result.lower.value < 0.9 * lower
    assert not result.converged
