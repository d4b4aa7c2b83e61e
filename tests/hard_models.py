"""Models that mislead common methods, each with bounds from a closed form or a 1-D integral."""

import math

import numpy as np
from scipy import integrate, optimize, special, stats

from support import phi


def _integral(function, low=-12, high=12, points=None):
    def weighted(z):
        return function(z) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    return integrate.quad(weighted, low, high, epsabs=0, epsrel=1e-9, limit=400, points=points)[0]


def _union(*chances):
    return -math.expm1(sum(math.log1p(-each) for each in chances))


def _precise(text, truth):
    return text, truth, truth


def _extremes(function, low, high):
    """By a fine grid, polished."""
    grid = np.linspace(low, high, 4001)
    values = np.array([function(each) for each in grid])
    found = []
    for sign in (1, -1):
        at = int(np.argmin(sign * values))
        near = (grid[max(at - 1, 0)], grid[min(at + 1, 4000)])
        best = optimize.minimize_scalar(lambda x, s=sign: s * math.log(function(x)), bounds=near)
        found.append(sign * min(sign * values[at], sign * function(best.x)))
    return found


def _peaks(c):
    return math.exp(-(((c - 1) / 0.5) ** 2)) + 1.3 * math.exp(-(((c - 7.3) / 0.15) ** 2))


def _both_above(level, rho):
    own = math.sqrt(1 - rho)
    return _integral(lambda z: phi((math.sqrt(rho) * z - level) / own) ** 2)


def _near_resonance(z):
    half = (1 + 0.1 * z) / 50000
    low, high = ((37 * math.sqrt(1 + each) - 30) / 5 for each in (-half, half))
    return phi(-low) - phi(-high)


def _near_pole(x):
    half = 1e-5 / (5 - x)
    return phi(half - 0.5) - phi(-half - 0.5)


HARD = {
    "four_regions": _precise(
        "x, y ~ normal(0, 1)\nlimit g = series(4.5 - x, 4.7 + x, 4.6 - y, 4.4 + y)",
        _union(phi(-4.5) + phi(-4.7), phi(-4.6) + phi(-4.4)),
    ),
    "misleading_slope": _precise(
        "x, y ~ normal(0, 1)\nlimit g = min((6 - x) / 20, 40*(4.5 + y))",
        _union(phi(-6), phi(-4.5)),
    ),
    "misleading_slope_in_30_dimensions": _precise(
        "x[1..30] ~ normal(0, 1)\nlimit g = min((6 - x[1]) / 20, 40*(4.5 + sum(x[6..30]) / 5))",
        _union(phi(-6), phi(-4.5)),
    ),
    "cliff_behind_the_mean": _precise(
        "x ~ normal(0, 1)\nlimit g = if(x < -4, -1, 6 - x)", phi(-4) + phi(-6)
    ),
    "parallel_system": (
        "x[1..5] ~ pbox(normal(mean=[0, 0.1], sd=1))\nlimit g = parallel(2 - x[i] for i in 1..5)",
        phi(-2) ** 5,
        phi(-1.9) ** 5,
    ),
    "three_of_six": _precise(
        "x[1..6] ~ normal(0, 1)\nlimit g = at_least(3, 2.8 - x[i] for i in 1..6)",
        stats.binom.sf(2, 6, phi(-2.8)),
    ),
    "step": (
        "x[1..8] ~ pbox(normal(mean=[0, 0.05], sd=1))\nlimit g = if(sum(x) > 14, -1, 1)",
        phi(-14 / math.sqrt(8)),
        phi(-13.6 / math.sqrt(8)),
    ),
    "staircase": _precise(
        "x ~ normal(0, 1)\nlimit g = 2 - sign(x - 1) - sign(x - 3) - sign(x - 4.5)", phi(-4.5)
    ),
    "convex_parabola": _precise(
        "x, y ~ normal(0, 1)\nlimit g = 4 + 5*x^2 - y", _integral(lambda x: phi(-4 - 5 * x * x))
    ),
    "concave_parabola": _precise(
        "x, y ~ normal(0, 1)\nlimit g = 6 - 0.3*(x - 0.1)^2 - y",
        _integral(lambda x: phi(0.3 * (x - 0.1) ** 2 - 6)),
    ),
    "island": _precise(
        "x, y ~ normal(0, 1)\nlimit g = (x - 3)^2 + (y + 2)^2 - 0.01",
        stats.ncx2.cdf(0.01, 2, 13),
    ),
    "thin_band": _precise(
        "x, y, w ~ normal(0, 1)\nlimit g = abs((x + y + w) / sqrt(3) - 3) - 0.001",
        phi(-2.999) - phi(-3.001),
    ),
    "light_focal_element": (
        "x ~ normal(0, 1)\ne ~ evidence([0, 1]: 0.5, [0.5, 30]: 0.0001, [1, 1.1]: 0.4999)\n"
        "limit g = 6 - x - e",
        0.5 * phi(-6) + 0.0001 * phi(-5.5) + 0.4999 * phi(-5),
        0.5 * phi(-5) + 0.0001 + 0.4999 * phi(-4.9),
    ),
    "resonance": _precise(
        "w ~ normal(30, 5)\nF ~ normal(1, 0.1)\n"
        "limit g = min(1.5 - F, 50000 - F / abs(1 - (w/37)^2))",
        _union(phi(-5), _integral(_near_resonance, -9, 9)),
    ),
    "band_in_the_bulk": _precise(
        "x, y ~ normal(0, 1)\nlimit g = if(abs(y - 1) < 0.0001, -1, 5 - x)",
        _union(phi(-5), phi(-0.9999) - phi(-1.0001)),
    ),
    "undefined_band": (
        "x, y ~ normal(0, 1)\nlimit g = 5 - x + 0*sqrt(abs(y - 1) - 0.0001)",
        phi(-5) * (1 - phi(-0.9999) + phi(-1.0001)),
        _union(phi(-5), phi(-0.9999) - phi(-1.0001)),
    ),
    "pole_in_the_bulk": _precise(
        "x, y ~ normal(0, 1)\nlimit g = 5 - x - 0.00001 / abs(y - 0.5)",
        phi(-5) + _integral(_near_pole, -12, 5, [4.9, 4.99, 4.999, 4.9999, 4.99999]),
    ),
    "island_behind_a_flat_part": _precise(
        "x, y, w ~ normal(0, 1)\nlimit g = series(5 - w, 1e4*((x - 1)^2 + y^2 - 1e-5))",
        _union(phi(-5), stats.ncx2.cdf(1e-5, 2, 1)),
    ),
    "needle_in_a_mean": (
        "x ~ normal(mean=[0, 10000], sd=1)\nlimit g = min(abs(x - 3721) - 1, 10003 - x)",
        0,
        phi(1) - phi(-1),
    ),
    "sum_of_100": (
        "x[1..100] ~ pbox(normal(mean=[0, 0.01], sd=1))\nlimit g = 50 - sum(x)",
        phi(-5),
        phi(-4.9),
    ),
    "exponentials_100": _precise(
        "x[1..100] ~ exponential(rate=1)\nlimit g = 160 - sum(x)", special.gammaincc(100, 160)
    ),
    "sphere_100": _precise(
        "x[1..100] ~ normal(0, 1)\nlimit g = 180 - sum(x[i]^2 for i in 1..100)",
        stats.chi2.sf(180, 100),
    ),
    "searched_shell": (
        "x[1..6] ~ normal(mean=[-0.5, 0.7], sd=0.8)\nlimit g = 6.5 - hypot(x)",
        stats.chi2.sf((6.5 / 0.8) ** 2, 6),
        stats.ncx2.sf((6.5 / 0.8) ** 2, 6, 6 * (0.7 / 0.8) ** 2),
    ),
    "series_of_100": _precise(
        "x[1..100] ~ normal(0, 1)\nlimit g = series(5 - x[i] for i in 1..100)",
        _union(*[phi(-5)] * 100),
    ),
    "product": _precise(
        "x, y ~ normal(0, 1)\nlimit g = 12 - x*y",
        2 * _integral(lambda x: phi(-12 / x), 1e-6, 14),
    ),
    "heavy_tail": _precise(
        "x ~ student_t(df=3, loc=0, scale=1)\nlimit g = 500 - abs(x)", 2 * stats.t.sf(500, 3)
    ),
    "clayton_corner": _precise(
        "x, y ~ normal(0, 1)\ncopula clayton(theta=2) on x, y\nlimit g = max(x, y) + 5",
        (2 * phi(-5) ** -2 - 1) ** -0.5,
    ),
    "interval_correlation": (
        "x, y ~ normal(0, 1)\ncopula gaussian(corr=[0.2, 0.7]) on x, y\nlimit g = 3 - min(x, y)",
        _both_above(3, 0.2),
        _both_above(3, 0.7),
    ),
    "two_peaks": (
        "c = [0, 10]\nx ~ normal(0, 1)\n"
        "limit g = 5 - x - exp(-((c - 1) / 0.5)^2) - 1.3*exp(-((c - 7.3) / 0.15)^2)",
        *_extremes(lambda c: phi(_peaks(c) - 5), 0, 10),
    ),
    "needle_in_a_parameter": (
        "c = [0, 1]\nx ~ normal(0, 1)\nlimit g = 4 + c - x - 2*exp(-((c - 0.6137) / 0.0005)^2)",
        phi(-5),
        phi(2 - 4.6137),
    ),
    "interior_spread": (
        "x ~ normal(mean=0, sd=[1, 12])\nlimit g = abs(x - 5) - 0.5",
        *_extremes(lambda sd: phi(-4.5 / sd) - phi(-5.5 / sd), 1, 12),
    ),
    "wide_mean": (
        "x ~ normal(mean=[-4, 3], sd=1)\ny ~ normal(0, 1)\nlimit g = 8 - abs(x + y)",
        2 * phi(-8 / math.sqrt(2)),
        phi(-4 / math.sqrt(2)) + phi(-12 / math.sqrt(2)),
    ),
    "shared_mean": (
        "m = [0, 3]\nx, y ~ normal(mean=m, sd=1)\nlimit g = 6 + x - y",
        phi(-6 / math.sqrt(2)),
        phi(-6 / math.sqrt(2)),
    ),
    "free_and_parametric": (
        "x ~ pbox(normal(mean=[-0.5, 0.5], sd=1))\ny ~ normal(mean=[-1, 2], sd=1)\n"
        "limit g = 7 - abs(x + y)",
        2 * phi(-7.5 / math.sqrt(2)),
        phi(-4.5 / math.sqrt(2)) + phi(-8.5 / math.sqrt(2)),
    ),
    "narrow_valley": (
        "x ~ normal(mean=[0, 3], sd=1)\ny ~ normal(mean=[1.3, 4], sd=1)\nlimit g = 7 - abs(x - y)",
        2 * phi(-7 / math.sqrt(2)),
        phi(-3 / math.sqrt(2)) + phi(-11 / math.sqrt(2)),
    ),
}
