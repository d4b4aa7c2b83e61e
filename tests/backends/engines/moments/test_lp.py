import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import imprel
from support import EXPECTED, assert_agrees, assert_matches_case, example, phi

STANDARD = "mean=0, sd=1"


def model(arguments, rest):
    return imprel.parse(f"x ~ moments({arguments})\n{rest}")


def solve(arguments, limit, others="", **options):
    return model(arguments, f"{others}\nlimit g = {limit}").solve("lp", seed=1, **options)


def mean(arguments, quantity, others=""):
    return model(arguments, f"{others}\nq = {quantity}").mean("q", "lp", seed=1)


def on_a_grid(points, fragility):
    """Both bounds for mean 0 and sd 1, by a plain linear program on a known fragility."""
    rows, scale = np.vander(points, 3, increasing=True).T, fragility.max()
    return [
        sign * scale * optimize.linprog(sign * fragility / scale, A_eq=rows, b_eq=[1, 0, 1]).fun
        for sign in (1, -1)
    ]


INEQUALITIES = {
    "Cantelli": (STANDARD, "2 - x", 0, 1 / 5),
    "Cantelli from below": (STANDARD, "x - 2", 4 / 5, 1),
    "Cantelli near 1e-9": (STANDARD, "31623 - x", 0, 1 / (1 + 31623**2)),
    "Chebyshev": (STANDARD, "3 - abs(x)", 0, 1 / 9),
    "Selberg": (STANDARD, "min(x + 2, 3 - x)", 0, (4 + 1) / 25),
    "Markov": ("mean=1, support=[0, inf]", "1e9 - x", 0, 1e-9),
    "reverse Markov": ("mean=1, support=[0, 5]", "0.5 - x", 1 / 9, 1),
    "a mean alone": ("mean=1", "5 - x", 0, 1),
    "a support alone": ("support=[0, 3]", "5 - x", 0, 0),
    "kurtosis": (f"{STANDARD}, kurtosis=3", "3 - abs(x)", 0, 2 / (2 + 8**2)),
    "Zelen": (f"{STANDARD}, skewness=0, kurtosis=3", "3 - x", 0, 1 / (1 + 9 + 8**2 / 2)),
    "skewness on the whole line": (f"{STANDARD}, skewness=1", "3 - x", 0, 1 / 10),
    "a narrow band": (STANDARD, "abs(x - 3.1234) - 1e-7", 0, 1 / (1 + 3.1234**2)),
    "one point": (STANDARD, "(x - pi)^2", 0, 1 / (1 + math.pi**2)),
    "large units": ("mean=2e11, sd=1e9", "x - 1.9e11", 0, 1 / 101),
    "small units": ("mean=2e-5, var=1e-12", "x - 1e-5", 0, 1 / 101),
    "an sd below the spacing of floats": ("mean=2e11, sd=1e-6", "2e11 + 1 - x", 0, 1e-12),
    "the greatest sd": ("mean=0.3, sd=sqrt(0.21), support=[0, 1]", "1 - x", 0.3, 0.3),
    "the least kurtosis": (f"{STANDARD}, kurtosis=1", "1 - x", 0.5, 0.5),
    "the greatest kurtosis": (f"{STANDARD}, kurtosis=4, support=[-2, 2]", "2 - x", 1 / 8, 1 / 8),
    "no spread": ("mean=0, sd=0", "x", 1, 1),
    "two points that slide": ("mean=[0, 3], sd=1, kurtosis=1", "abs(x - 3.3) - 0.01", 0, 0.5),
    "one point that slides": ("mean=[0, 3], sd=0", "3.3 - x", 0, 0),
    "intervals": ("mean=[0, 1], sd=[0.5, 1]", "3 - x", 0, 1 / 5),
    "an interval mean with cov": ("mean=[8, 10], cov=0.1", "x - 5", 0, 0.64 / 9.64),
    "a band among the means": ("mean=[0, 1000], sd=0.01", "abs(x - 373.3) - 0.001", 0, 1),
    "some means impossible": ("mean=[0, 1], sd=0.3, support=[0, 1]", "1 - x", 0, 0.9),
}


@pytest.mark.parametrize("name", INEQUALITIES)
def test_closed_forms_to_four_digits(name):
    arguments, limit, lower, upper = INEQUALITIES[name]
    result = solve(arguments, limit)
    assert result.converged
    assert not result.relaxed
    for bound, truth in ((result.lower, lower), (result.upper, upper)):
        assert (bound.value, *bound.ci) == pytest.approx((truth,) * 3, rel=2e-4, abs=1e-30)
        assert bound.value == pytest.approx(truth, rel=5e-5, abs=1e-30)


@settings(max_examples=15)
@given(
    st.lists(st.integers(-20, 20), min_size=2, max_size=5, unique=True),
    st.lists(st.integers(1, 50), min_size=5, max_size=5),
    st.integers(1, 4),
    st.sampled_from([0, 3, math.inf]),
    st.sampled_from([0, 3, math.inf]),
    st.integers(-20, 20),
    st.integers(0, 15),
)
def test_a_distribution_falls_inside_the_bounds_of_its_moments(
    atoms, weights, order, left, right, centre, reach
):
    points = np.array(atoms, dtype=float)
    masses = np.array(weights[: len(points)]) / sum(weights[: len(points)])
    average = masses @ points
    sd = math.sqrt(masses @ (points - average) ** 2)
    values = [average, sd, *(masses @ ((points - average) / sd) ** power for power in (3, 4))]
    names = ("mean", "sd", "skewness", "kurtosis")[:order]
    stated = ", ".join(f"{name}={float(v)!r}" for name, v in zip(names, values, strict=False))
    support = f"[{min(atoms) - left}, {max(atoms) + right}]"
    result = solve(f"{stated}, support={support}", f"abs(x - ({centre})) - {reach + 0.5}")
    truth = masses @ (np.abs(points - centre) <= reach + 0.5)
    assert result.converged
    assert result.lower.value - 1e-5 <= truth <= result.upper.value + 1e-5


@pytest.mark.parametrize("case", ["unbounded", "bounded", "interval_mean"])
def test_the_portal_frame(case):
    name = f"portal_moments_{case}"
    result = example(name).solve("lp", seed=1)
    assert_matches_case(result, name, widest=0.02)
    assert result.converged
    assert result.proved == (case != "interval_mean")
    check = result.details["upper"]["cross_check"]
    assert check["type_2"] == pytest.approx(check["type_1"], rel=1e-6)


@pytest.mark.parametrize("case", ["unbounded", "interval_mean"])
def test_sampling_solves_the_relaxation_and_says_so(case):
    name = f"portal_moments_{case}"
    result = example(name).solve("mc", seed=1)
    assert result.relaxed
    for bound, truth in zip((result.lower, result.upper), EXPECTED[name]["relaxed"], strict=True):
        assert_agrees(bound, truth, EXPECTED[name]["tolerance"])


def test_two_moment_variables_among_random_ones():
    result = example("oscillator_moments").solve("lp", seed=1, precision=0.03)
    assert_matches_case(result, "oscillator_moments", widest=0.1)
    assert not result.proved


def test_two_moment_variables_at_a_step_leave_their_starts():
    # Either a low resistance or a high load fails, each against the other's usual value.
    far = (5 + math.sqrt(29)) / 2
    result = solve("mean=5, sd=1", "x - S", "S ~ moments(mean=0, sd=1)")
    assert result.upper.value == pytest.approx(1 - (1 - 1 / (1 + far**2)) ** 2, rel=1e-3)


def test_the_ageing_structure():
    assert_matches_case(example("ageing").mean("pf", "lp"), "ageing", widest=1e-3)


def test_the_worst_distribution_has_the_moments_and_the_bound():
    result = solve("mean=10, sd=2, skewness=1, kurtosis=5, support=[0, 30]", "15 - x")
    worst = result.upper.attained_at["x"]
    points, masses = np.array(worst["atoms"]), np.array(worst["masses"])
    powers = [masses @ ((points - 10) / 2) ** power for power in range(5)]
    assert powers == pytest.approx([1, 0, 1, 1, 5], abs=1e-7)
    assert masses[points >= 15].sum() == pytest.approx(result.upper.value)
    figures, picture = result.details["upper"], result.details["fragility"]["upper"]["x"]
    assert figures["primal"] + figures["gap"] == pytest.approx(figures["dual"])
    assert result.upper.ci[1] == pytest.approx(figures["dual"])
    assert picture["y"] == [float(point >= 15) for point in picture["x"]]
    json.dumps(result.details, allow_nan=False)


def test_mass_that_escapes_is_mentioned():
    def mentioned(result):
        return any("lower bound is approached" in each for each in result.details["method"])

    assert mentioned(solve(STANDARD, "1e-6 - abs(x)"))
    assert not mentioned(solve(STANDARD, "x - 2"))


@pytest.mark.parametrize(
    ("others", "limit", "least", "greatest"),
    [
        ("y ~ normal(8, 1)", "y - x", 8, 8),
        ("y ~ pbox(normal([3, 4], 1))", "y - x", 4, 3),
        ("y ~ normal([3, 4], 1)", "y - x", 4, 3),
        ("y ~ normal(0, 1)\nc ~ interval(2, 3)", "y + c - x", 3, 2),
        ("y, z ~ normal(1.5, 1/sqrt(3))\ncopula gaussian(corr=0.5) on y, z", "y + z - x", 3, 3),
    ],
)
def test_other_variables_of_every_kind(others, limit, least, greatest):
    result = solve(f"{STANDARD}, support=[-2, 2]", limit, others)
    points = np.linspace(-2, 2, 801)
    lower = 0.2 * phi(-2 - least) + 0.8 * phi(0.5 - least)
    assert_agrees(result.lower, lower, 1e-3, widest=0.05)
    assert_agrees(result.upper, on_a_grid(points, special.ndtr(points - greatest))[1], 1e-3, 0.05)
    assert result.converged


def test_a_rare_fragility_that_no_first_sample_sees():
    result = solve(STANDARD, "max(4 - y, 9 + z - x)", "y, z ~ normal(0, 1)")
    points = np.linspace(-5, 20, 2501)
    assert_agrees(
        result.upper, phi(-4) * on_a_grid(points, special.ndtr(points - 9))[1], 1e-3, 0.05
    )


def test_a_narrow_band_among_random_variables():
    result = solve(STANDARD, "abs(x - y) - 0.001", "y ~ normal(3.1, 0.001)")
    assert_agrees(result.upper, (phi(1) - phi(-1)) / (1 + 3.1**2), 1e-3, widest=0.03)


def test_a_narrow_band_that_moves_with_a_parameter():
    limit = "max(2 - y, abs(x - 1.2345 - c*(1 - c)) - 0.004)"
    result = solve(STANDARD, limit, "y ~ normal(0, 1)\nc = [0, 1]", precision=0.02)
    assert_agrees(result.upper, phi(-2) / (1 + 1.2305**2), 1e-3, widest=0.05)


def test_a_named_parameter_is_shared_and_searched():
    text = "m = [-1, 1]\nx ~ moments(mean=m, sd=1)\nlimit g = 2 + m + (m - 0.25)^2 - x"
    result = imprel.parse(text).solve("lp")
    assert result.upper.value == pytest.approx(1 / 5, rel=1e-3)
    assert result.upper.attained_at["m"] == pytest.approx(0.25, abs=0.03)
    assert not result.proved


def test_undefined_outcomes_widen_the_bounds():
    result = solve("mean=3, sd=1", "sqrt(x) + 1")
    assert (result.lower.value, result.upper.value) == pytest.approx((0, 1 / 10))
    assert "is undefined" in result.warnings[0]


@pytest.mark.parametrize(
    ("arguments", "quantity", "lower", "upper"),
    [
        (STANDARD, "max(x - 1, 0)", 0, (math.sqrt(2) - 1) / 2),
        ("mean=3, sd=2", "exp(x)", math.exp(3), math.inf),
        ("mean=3, sd=2", "x^3", -math.inf, math.inf),
        ("mean=3, sd=2, kurtosis=3", "(x - 3)^2", 4, 4),
        ("mean=3, support=[0, inf]", "sqrt(x)", 0, math.sqrt(3)),
        ("mean=3, support=[0, inf]", "x*log(1 + x)", 3 * math.log(4), math.inf),
    ],
)
def test_means(arguments, quantity, lower, upper):
    result = mean(arguments, quantity)
    values = (result.lower.value, result.upper.value)
    assert values == pytest.approx((lower, upper), rel=1e-4, abs=1e-8)


def test_a_mean_among_random_variables():
    result = mean(STANDARD, "abs(x - y)", "y ~ normal(0, 1)")
    assert_agrees(result.lower, math.sqrt(2 / math.pi), widest=0.02)
    at_one = 2 * math.exp(-0.5) / math.sqrt(2 * math.pi) + 2 * phi(1) - 1
    assert_agrees(result.upper, at_one, widest=0.02)


def test_a_mean_that_rests_on_unseen_outcomes_is_not_trusted():
    result = mean(STANDARD, "1 + 1e9*if(y > 5, 1, 0)*tanh(abs(x))", "y ~ normal(0, 1)")
    assert not result.converged
    assert result.upper.ci[1] >= 1 + 1e9 * phi(-5) * math.tanh(1)


def test_an_odd_moment_that_is_left_out_is_a_relaxation():
    assert mean("mean=3", "x").relaxed


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x ~ normal(0, 1)\nlimit g = x", "no `moments` variable"),
        ("x ~ moments(sd=1)\nlimit g = x", "nothing limits the mean of `x`"),
        ("x ~ moments(mean=1, kurtosis=3)\nlimit g = x", "nothing limits the sd of `x`"),
        ("x[1..7] ~ moments(mean=1, sd=1)\nlimit g = sum(x)", "the most is 6"),
        (
            "x, y ~ moments(mean=1, sd=1)\ncopula gaussian(corr=0.5) on x, y\nlimit g = x + y",
            "`x` is in a copula",
        ),
    ],
)
def test_refusals_give_the_reason_and_another_backend(text, words):
    with pytest.raises(imprel.UsageError, match=r"try .*`mc`") as caught:
        imprel.parse(text).solve("lp")
    assert words in str(caught.value)


@pytest.mark.parametrize("calls", [1, 300, 20_000, 100_000])
def test_a_short_budget_ends_honestly(calls):
    result = example("portal_moments_bounded").solve("lp", seed=1, max_calls=calls)
    assert result.calls <= calls
    assert not result.converged
    assert_matches_case(result, "portal_moments_bounded", widest=10)


def test_the_same_seed_gives_the_same_result():
    first, second = (solve(STANDARD, "y - x", "y ~ normal(2, 1)") for _ in range(2))
    assert (first.lower, first.upper) == (second.lower, second.upper)


def test_a_kink_on_an_unbounded_support():
    result = solve(STANDARD, "5 - abs(x - 1.9*y) - 0.3*x", "y ~ normal(0, 1)")
    points = np.sinh(np.linspace(-8, 8, 4001))
    room = np.maximum(5 - 0.3 * points, 0)
    fragility = special.ndtr((points - room) / 1.9) + special.ndtr((-points - room) / 1.9)
    assert result.converged
    for bound, truth in zip(
        (result.lower, result.upper), on_a_grid(points, fragility), strict=True
    ):
        assert_agrees(bound, truth)
