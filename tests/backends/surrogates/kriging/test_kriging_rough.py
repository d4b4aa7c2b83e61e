"""Black boxes that are noisy, or that crash where they would fail, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import imprel
from support import phi

NORMALS = "x, y ~ normal(0, 1)"
P_BOXES = "x, y ~ pbox(normal(mean=[-0.2, 0.2], sd=1))"
INTERVAL = "x ~ interval(-0.5, 0.5)\ny ~ normal(0, 1)"
RIPPLE = 0.05


def solve(variables, function, seed=1, **options):
    text = f"{variables}\nextern f(a, b)\nlimit g = f(x, y)"
    return imprel.parse(text, functions={"f": function}).solve("kriging", seed=seed, **options)


def assert_holds(result, lower, upper):
    assert result.lower.ci[0] <= lower <= result.lower.ci[1]
    assert result.upper.ci[0] <= upper <= result.upper.ci[1]


def says_noisy(result):
    return any("noisy" in each and "`ipm`" in each for each in result.warnings)


def rippled(a, b):
    # The ripple is zero at the ends and the centre of the interval, where runs gather.
    return 3.5 - a - b + RIPPLE * math.sin(4000 * math.pi * a)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("variables", "reach", "spread"), [(P_BOXES, 0.4, math.sqrt(2)), (INTERVAL, 0.5, 1)]
)
@pytest.mark.slow
def test_noise_widens_the_intervals(variables, reach, spread, seed):
    result = solve(variables, rippled, seed)
    # A crest and a trough lie within 0.0005 of each end of a box, so the ripple adds in full.
    assert_holds(
        result, phi((-3.5 - reach - RIPPLE) / spread), phi((reach + RIPPLE - 3.5) / spread)
    )
    assert result.upper.ci[1] < 3 * result.upper.value
    assert says_noisy(result)
    assert not result.converged
    # Under 100 to learn, and 24 to test the surrogate.
    assert result.calls < 124


@pytest.mark.slow
def test_a_ripple_that_looks_smooth_between_close_runs():
    result = solve(INTERVAL, lambda a, b: 3.5 - a - b + RIPPLE * math.sin(200 * a))
    grid = np.linspace(-0.5, 0.5, 100_001)
    loads = grid - RIPPLE * np.sin(200 * grid)
    assert_holds(result, phi(loads.min() - 3.5), phi(loads.max() - 3.5))


def test_noise_that_alone_can_fail_the_only_box():
    result = solve("x ~ interval(-0.5, 0.5)\ny ~ interval(2, 2.98)", rippled)
    assert_holds(result, 0, 1)
    assert says_noisy(result)


@pytest.mark.parametrize(
    "function", [lambda a, b: 3 - a - math.sin(2 * b), lambda a, b: 3 - a - abs(b)]
)
def test_curves_and_kinks_are_not_noise(function):
    assert not says_noisy(solve(NORMALS, function, max_calls=40))


@pytest.mark.slow
def test_a_budget_may_end_within_the_test_for_noise():
    runs = list(zip(*solve(INTERVAL, rippled).details["design"]["points"], strict=True))
    first = next(at for at, x in enumerate(runs) if any(math.dist(x, y) < 0.01 for y in runs[:at]))
    for max_calls in (first, first + 1, first + 4):
        result = solve(INTERVAL, rippled, max_calls=max_calls)
        assert result.calls == max_calls
        assert not result.converged
    assert says_noisy(result)
    assert_holds(result, phi(-4 - RIPPLE), phi(RIPPLE - 3))


@pytest.mark.parametrize(
    "capacity", [lambda b: 3.5 - b, lambda b: 3 + 0.3 * b * b], ids=["plane", "parabola"]
)
@pytest.mark.slow
def test_a_solver_that_crashes_where_failure_begins(capacity):
    result = solve(
        NORMALS, lambda a, b: capacity(b) - a if a < capacity(b) else math.nan, max_calls=70
    )
    truth = integrate.quad(lambda b: stats.norm.pdf(b) * phi(-capacity(b)), -9, 9)[0]
    # No run gives a failing value, so nothing fails for sure.
    assert_holds(result, 0, truth)
    # Half of the truth, and a fifth of that for a surrogate that was never tested.
    assert result.upper.ci[0] > truth / 10
    assert not result.converged
