import math
import sys

import pytest

import imprel


def test_cantellis_bounds_on_a_distribution():
    model = imprel.parse("x ~ moments(mean=0, sd=1)\ny = x")
    band = model.cdf("y", "lp", at=[-1.0, 2.0], quantiles=[0.95], seed=1)
    bounds = [(each.cdf_lower.value, each.cdf_upper.value) for each in band.levels]
    assert bounds == [pytest.approx((0, 0.5), abs=1e-5), pytest.approx((0.8, 1), abs=1e-5)]
    (row,) = band.quantiles
    for bound, truth in ((row.lower, -math.sqrt(1 / 19)), (row.upper, math.sqrt(19))):
        assert bound.ci[0] <= truth <= bound.ci[1] < bound.ci[0] + 0.01
    assert (band.converged, band.proved, band.relaxed) == (True, True, False)


def test_it_is_tighter_than_the_relaxation():
    model = imprel.parse("x ~ moments(mean=0, sd=1)\ny = abs(x)")
    exact, relaxed = (model.cdf("y", x, at=[3.0], quantiles=[0.5], seed=1) for x in ("auto", "qmc"))
    # Chebyshev's inequality, and Cantelli's for each side.
    assert exact.levels[0].exceedance_upper.value == pytest.approx(1 / 9, rel=1e-4)
    assert relaxed.levels[0].exceedance_upper.value == pytest.approx(2 / 10, rel=0.03)
    assert relaxed.relaxed


@pytest.mark.parametrize(
    "text",
    [
        "x ~ moments(mean=0, sd=1)\nlimit g = 2 - x",
        "x, y ~ normal(0, 1)\ncopula unknown() on x, y\nlimit g = 3 - x^2 - sin(2*y)",
    ],
)
def test_a_solver_that_cannot_be_imported_is_named(text, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(imprel.RunError, match="HiGHS could not be loaded"):
        imprel.parse(text).solve()
