"""Parameters that are merged, split by parts, or searched element by element."""

import math

import numpy as np
import pytest
from scipy import special, stats

import imprel
from support import assert_agrees, phi

pytestmark = pytest.mark.usefixtures("without_enclosures")

# Thirty peaks between 0 and 1. Only the one at 3.7 reaches 1, and its neighbours 0.995.
PEAKS = "cos(9*(a - 3.7))^2 * exp(-((a - 3.7)/5)^2)"


def solved(text):
    result = imprel.parse(text).solve(seed=1)
    assert result.converged, result.warnings
    return result


@pytest.mark.parametrize(
    "text",
    [
        f"x ~ normal(0, 1)\nlimit g = 5 - x - 2*{PEAKS}",
        f"x ~ normal(mean=2*{PEAKS}, sd=1)\nlimit g = 5 - x",
    ],
    ids=["in the limit state", "in a law"],
)
def test_the_highest_of_many_peaks_of_a_formula_of_parameters_is_proved(text):
    result = solved(f"a = [0, 10]\n{text}")
    assert result.proved
    # The range is good to 1e-6, and the probability moves up to ten times as fast.
    assert_agrees(result.lower, phi(-5), 1e-5, widest=1e-3)
    assert_agrees(result.upper, phi(-3), 1e-5, widest=1e-3)
    assert result.upper.attained_at == pytest.approx({"a": 3.7}, abs=1e-3)


def test_a_merged_formula_reports_values_of_its_own_parameters():
    result = solved(
        "a = [0, 20]\nb = [1, 2]\nx ~ normal(0, 1)\nlimit g = 5 - abs(x - sin(3*a)*b - 1)"
    )
    for bound, shift in ((result.lower, 0), (result.upper, 3)):
        at = bound.attained_at
        found = math.sin(3 * at["a"]) * at["b"] + 1
        assert_agrees(bound, phi(shift - 5) + phi(-shift - 5), 1e-5, widest=0.03)
        assert_agrees(bound, phi(found - 5) + phi(-found - 5), 1e-5, widest=0.03)


def test_a_parameter_that_is_also_used_elsewhere_is_not_merged():
    # Taken apart, the two terms would span -1 to 1.
    result = solved("a = [0, 1]\nx ~ normal(mean=a, sd=1)\nlimit g = 4 - x + a^2")
    assert_agrees(result.lower, phi(-4), widest=0.03)
    assert_agrees(result.upper, phi(-3.75), widest=0.03)


@pytest.mark.slow
def test_each_element_of_a_system_takes_its_own_extreme():
    result = solved("""
        x[1..12] ~ normal(mean=[-1, 1], sd=1)
        limit g = series(5 - abs(x[i] - (i - 6.5)/10) for i in 1..12)
    """)
    worst = [1 + abs(i - 6.5) / 10 for i in range(1, 13)]
    upper = 1 - math.prod(phi(5 - each) - phi(-5 - each) for each in worst)
    assert_agrees(result.lower, stats.binom.sf(0, 12, 2 * phi(-5)), widest=0.03)
    assert_agrees(result.upper, upper, widest=0.03)
    assert list(result.upper.attained_at.values()) == [1] * 6 + [-1] * 6


def test_a_named_parameter_stays_one_number_for_all_parts():
    result = solved("m = [-1, 1]\nx, y ~ normal(mean=m, sd=1)\nlimit g = parallel(3 - x, 3 + y)")
    assert_agrees(result.lower, phi(-2) * phi(-4), widest=0.03)
    assert_agrees(result.upper, phi(-3) ** 2, widest=0.03)


def test_the_parameters_of_a_vector_in_one_mode_are_all_moved():
    result = solved("x[1..10] ~ normal(mean=0, sd=[0.8, 1.2])\nlimit g = 12 - sum(x)")
    assert_agrees(result.lower, phi(-12 / 0.8 / math.sqrt(10)), widest=0.05)
    assert_agrees(result.upper, phi(-12 / 1.2 / math.sqrt(10)), widest=0.05)
    assert list(result.upper.attained_at.values()) == pytest.approx([1.2] * 10)


def test_parts_with_several_equal_peaks_are_worst_where_two_peaks_nearly_meet():
    model = imprel.parse(
        "a = [0, 1]\nx ~ normal(0, 1)\ny[1..6] ~ normal(0, 1)\n"
        "limit g = series(5.5 - x - 1.2*sin(10.4*a)^2, 4.8 - sum(y)/sqrt(6) - 0.3*sin(5.73*a)^2)"
    )
    a = np.linspace(0, 1, 4001)
    chances = special.ndtr([1.2 * np.sin(10.4 * a) ** 2 - 5.5, 0.3 * np.sin(5.73 * a) ** 2 - 4.8])
    result = model.solve("importance", seed=1)
    assert_agrees(result.upper, (1 - np.prod(1 - chances, axis=0)).max(), widest=0.03)
