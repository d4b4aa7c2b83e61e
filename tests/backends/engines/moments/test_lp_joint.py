"""Several moment variables: independent parts, the joint search, and the outer bound."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import imprel
from support import assert_agrees, phi

STANDARD = "moments(mean=0, sd=1)"


def solve(text, **options):
    return imprel.parse(text).solve("lp", seed=1, **options)


def cantelli(distance):
    return 1 / (1 + distance**2)


def best_equal_two_point_laws(count, fragility):
    """For a fragility of the sum, by a scan of the upper atom that all the variables share."""
    high, taken = np.linspace(0.2, 12, 200_000), np.arange(count + 1)[:, None]
    chances = stats.binom.pmf(taken, count, cantelli(high))
    return (chances * fragility(taken * high - (count - taken) / high)).sum(axis=0).max()


def outcomes(bound, names):
    laws = [bound.attained_at[name] for name in names]
    for taken in itertools.product(*(zip(e["atoms"], e["masses"], strict=True) for e in laws)):
        yield [atom for atom, _ in taken], math.prod(mass for _, mass in taken)


SYSTEMS = {
    "two resonances": (
        "f1 ~ moments(mean=4, sd=0.4)\nf2 ~ moments(mean=8, sd=0.8)",
        "parallel(abs(f1 - 5) - 0.1, abs(f2 - 10) - 0.2)",
        cantelli(2.25) ** 2,
    ),
    "a series in mixed units": (
        f"a, b ~ {STANDARD}",
        "series(1e6*(3 - a), 1e-6*(b + 2))",
        1 - (1 - cantelli(3)) * (1 - cantelli(2)),
    ),
    "three of twelve": (
        f"x[1..12] ~ {STANDARD}",
        f"at_least(3, {', '.join(f'3 - x[{i}]' for i in range(1, 13))})",
        stats.binom.sf(2, 12, 0.1),
    ),
    "a parameter that is worst at one end": (
        f"a, b ~ {STANDARD}\nc = [2, 3]",
        "parallel(c - a, c + 1 - b)",
        cantelli(2) * cantelli(3),
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_independent_parts_combine_exactly(name):
    variables, limit, truth = SYSTEMS[name]
    result = solve(f"{variables}\nlimit g = {limit}")
    assert (result.upper.value, *result.upper.ci) == pytest.approx((truth,) * 3, rel=1e-4)
    assert result.converged
    assert result.proved
    assert result.upper.attained_at.keys() >= result.details["fragility"]["upper"].keys()


def test_a_part_may_have_no_moment_variable():
    result = solve(f"a, b ~ {STANDARD}\ny ~ normal(0, 1)\nlimit g = parallel(2 - a, 3 - b, 5 - y)")
    assert_agrees(result.upper, cantelli(2) * cantelli(3) * phi(-5), 1e-4, widest=0.05)


def test_a_shared_parameter_cannot_be_worst_for_both_parts():
    result = solve(f"a, b ~ {STANDARD}\nc = [-1, 1]\nlimit g = parallel(3 + c - a, 3 - c - b)")
    assert result.upper.value == pytest.approx(cantelli(2) * cantelli(4), rel=0.01)
    assert abs(result.upper.attained_at["c"]) == pytest.approx(1)


def test_the_means_of_terms_add_up():
    terms = " + ".join(f"max(x[{i}] - 1, 0)" for i in range(1, 9))
    result = imprel.parse(f"x[1..8] ~ {STANDARD}\nq = ({terms}) / 2").mean("q", "lp")
    assert result.upper.value == pytest.approx(2 * (math.sqrt(2) - 1), rel=1e-3)
    assert len(result.upper.attained_at) == 8


def test_a_sum_lies_between_equal_laws_and_cantelli():
    result = solve(f"x[1..3] ~ {STANDARD}\nlimit g = 4 - sum(x)")
    assert result.upper.value >= 0.999 * best_equal_two_point_laws(3, lambda total: total >= 4)
    assert result.upper.ci[1] == pytest.approx(3 / 19, rel=1e-4)
    names = [f"x[{i}]" for i in (1, 2, 3)]
    reached = sum(mass for x, mass in outcomes(result.upper, names) if sum(x) >= 4 - 1e-12)
    assert reached == pytest.approx(result.upper.value)
    assert result.converged
    assert not result.proved
    assert any("safe figure" in each for each in result.details["method"])


def test_a_sum_with_noise():
    result = solve(f"x[1..4] ~ {STANDARD}\ne ~ normal(0, 0.3)\nlimit g = 8 - sum(x) - e")
    floor = best_equal_two_point_laws(4, lambda total: special.ndtr((total - 8) / 0.3))
    assert 0.99 * floor <= result.upper.value <= result.upper.ci[1] <= 4 / 68
    assert result.converged


def test_a_search_that_meets_its_outer_bound_is_proved():
    result = solve(f"x[1..3] ~ {STANDARD}\nlimit g = 1000 - sum(x)")
    assert result.upper.value == pytest.approx(3e-6, rel=1e-3)
    assert result.proved


def test_narrow_windows_that_share_their_variables():
    limit = "parallel(abs(a + b - 5) - 0.001, 1e5*(abs(a - b - 1) - 0.001))"
    result = solve(f"a, b ~ {STANDARD}\nlimit g = {limit}")
    assert result.upper.value == pytest.approx(cantelli(3) * cantelli(2), rel=2e-3)


def test_a_narrow_mode_beside_a_broad_one():
    limit = "series(1e-3*(30 - a - b), 1e3*((a - 2)^2 + (b + 1)^2 - 1e-6))"
    result = solve(f"a, b ~ {STANDARD}\nlimit g = {limit}")
    assert result.upper.value == pytest.approx(cantelli(2) * cantelli(1), rel=5e-3)


def test_a_product_against_an_independent_optimiser():
    def chance(highs):
        laws = [
            [(mean + sd * z, cantelli(z)), (mean - sd / z, 1 - cantelli(z))]
            for mean, sd, z in zip((2, 3), (0.4, 0.9), highs, strict=True)
        ]
        return sum(p * q * phi((a * b - 15) / 1.5) for (a, p), (b, q) in itertools.product(*laws))

    floor = -optimize.brute(lambda highs: -chance(highs), [(0.5, 12)] * 2, full_output=True)[1]
    result = solve(
        "a ~ moments(mean=2, sd=0.4, support=[0, inf])\nb ~ moments(mean=3, sd=0.9)\n"
        "R ~ normal(15, 1.5)\nlimit g = R - a*b"
    )
    assert result.upper.value == pytest.approx(floor, rel=0.02)
    assert result.upper.ci[1] <= cantelli(9 / math.sqrt(4.16 * 9.81 - 36 + 1.5**2))


@pytest.mark.parametrize(
    ("law", "limit", "outer"),
    [
        ("mean=[0, 0.5], sd=[0.5, 1]", "5 - a - b", cantelli(4 / math.sqrt(2))),
        ("mean=1, sd=1", "20 - 2*(a + 1)*b", cantelli(8 / math.sqrt(5 * 2 - 4))),
        ("mean=1, support=[0, inf]", "10 - a - b", 2 / 10),
        ("mean=0, sd=1, skewness=0, kurtosis=3", "3*sqrt(2) - a - b", 1 / 42),
        ("mean=0, sd=1", "series(9 - a - b, 9 - a + b)", 2 * 2 / 83),
    ],
)
def test_outer_bounds_are_the_classical_inequalities(law, limit, outer):
    result = solve(f"a, b ~ moments({law})\nlimit g = {limit}")
    assert result.upper.ci[1] == pytest.approx(outer, rel=1e-3)
    assert outer / 3 < result.upper.value <= outer


@pytest.mark.parametrize(
    "law",
    ["support=[-1, 3]", "skewness=1, support=[-2, inf]", "kurtosis=4, support=[-3, 6]"],
)
def test_the_distributions_have_the_stated_moments(law):
    result = solve(f"a, b ~ moments(mean=0, sd=1, {law})\nlimit g = 4 - a - b")
    for worst in result.upper.attained_at.values():
        powers = np.array(worst["masses"]) @ np.vander(worst["atoms"], 5, increasing=True)
        assert powers[:3] == pytest.approx([1, 0, 1], abs=1e-7)
        assert "skewness" not in law or powers[3] == pytest.approx(1)
        assert "kurtosis" not in law or powers[4] == pytest.approx(4)


def test_no_failure_found_is_not_converged_while_some_is_possible():
    # It fails at one pair of floats at most, which no search meets and no range rules out.
    result = solve(f"a, b ~ {STANDARD}\nlimit g = (a^2 - 2)^2 + (a*b - 3)^2")
    assert result.upper.value == 0
    assert result.upper.ci[1] >= cantelli(math.sqrt(2)) * cantelli(3 / math.sqrt(2))
    assert not result.converged


@pytest.mark.parametrize("calls", [1, 3000, 300_000])
def test_a_short_budget_keeps_the_truth_in_the_interval(calls):
    text = f"x[1..4] ~ {STANDARD}\ne ~ normal(0, 0.3)\nlimit g = 8 - sum(x) - e"
    result = solve(text, max_calls=calls)
    assert result.calls <= calls
    assert not result.converged
    assert result.upper.ci[0] <= 0.0475 <= result.upper.ci[1]
