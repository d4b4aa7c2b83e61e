"""Small failure regions that need several narrow conditions at once, beside a rarer broad one."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from benchmarks.unseen.tools import (
    Array,
    Law,
    Posed,
    expect,
    failure,
    gumbel,
    legendre,
    lognormal,
    nodes,
    tail,
)


def over_box(function: Any, *ranges: tuple[float, float], count: int = 40) -> float:
    """The integral of a smooth function over a box."""
    axes = [legendre(*each, count) for each in ranges]
    total = function(*np.meshgrid(*(values for values, _ in axes), indexing="ij"))
    for _, weights in reversed(axes):
        total = total @ weights
    return float(total)


def within(law: Law, low: Any, high: Any) -> Array:
    return law.cdf(high) - law.cdf(low)


def carburettor_icing() -> Posed:
    text = """
        T ~ normal(12, 7)
        humidity ~ normal(60, 10)
        throttle ~ normal(55, 12)
        copula gaussian(corr=((1, -0.4, 0.2), (-0.4, 1, 0), (0.2, 0, 1))) on T, humidity, throttle
        icing = abs(T - 2) < 0.4 and abs(humidity - 78) < 0.8 and abs(throttle - 34) < 1
        limit g = if(icing, -1, 53 - T)
    """
    sd, corr = np.array([7, 10, 12]), np.array([[1, -0.4, 0.2], [-0.4, 1, 0], [0.2, 0, 1]])
    law = stats.multivariate_normal([12, 60, 55], corr * np.outer(sd, sd))
    icing = over_box(lambda *x: law.pdf(np.stack(x, -1)), (1.6, 2.4), (77.2, 78.8), (33, 35))
    return text, failure(icing + tail(41 / 7))


def harbour_seiche() -> Posed:
    text = """
        period ~ lognormal(mean=60, cov=0.25)
        tide ~ normal(0, 1)
        H ~ gumbel_max(mean=1, sd=0.15)
        crest ~ normal(4, 0.1)
        copula clayton(theta=1.5) on period, tide
        mistuning = ((period - 43 - 1.5*tide)/0.2)^2 + ((tide - 0.4)/0.04)^2
        limit g = crest - H*(1 + 5*exp(-mistuning))
    """
    period, (crest, weights) = lognormal(60, 0.25), nodes(stats.norm(4, 0.1), 31)
    height = gumbel(1, 0.15)
    broad = height.sf(crest) @ weights

    def excess(a: Any, b: Any) -> Any:
        tide = 0.4 + 0.04 * b
        t = 43 + 1.5 * tide + 0.2 * a
        u, v = period.cdf(t), ndtr(tide)
        copula = 2.5 * (u * v) ** -2.5 * (u**-1.5 + v**-1.5 - 1) ** (-2 - 1 / 1.5)
        fails = height.sf(crest / (1 + 5 * np.exp(-(a**2) - b**2))[..., None]) @ weights
        return (fails - broad) * copula * period.pdf(t) * stats.norm.pdf(tide) * 0.2 * 0.04

    return text, failure(broad + over_box(excess, (-3, 3), (-3, 3), count=160))


def gear_train_jam() -> Posed:
    text = """
        e[1..12] ~ normal(0, 1)
        copula gaussian(corr=0.3) on e
        lead = sum(e[1..4]) - sum(e[5..8])
        pitch = sum(e[2*i - 1] - e[2*i] for i in 1..6)
        centre = sum(e[9..12])
        jam = max(abs(lead - 3.1)/0.1, abs(pitch + 4)/0.15, abs(centre - 2.5)/0.2) - 1
        limit g = series(jam, 42 - sum(e))
    """
    # The lead and the pitch are independent of each other, of the centre and of the sum. Where
    # the train jams, the sum has no chance of reaching its limit.
    lead, pitch, centre = (stats.norm(0, np.sqrt(v)) for v in (5.6, 8.4, 7.6))
    jam = within(lead, 3, 3.2) * within(pitch, -4.15, -3.85) * within(centre, 2.3, 2.7)
    return text, failure(jam + tail(42 / np.sqrt(51.6)))


def internal_resonance() -> Posed:
    text = """
        k[1..2] ~ lognormal(median=1, log_sd=0.1)
        m[1..2] ~ lognormal(median=1, log_sd=0.06)
        pace ~ lognormal(median=1.9, log_sd=0.08)
        load ~ lognormal(median=1, log_sd=0.2)
        R ~ lognormal(median=4, log_sd=0.12)
        vertical = 2.15*sqrt(k[1]/m[1])
        lateral = 0.93*sqrt(k[2]/m[2])
        lock = exp(-(log(pace/vertical)/0.002)^2 - (log(vertical/(2*lateral))/0.002)^2)
        limit g = R - load*(1 + 6*lock)
    """
    mode, sd = (0.1**2 + 0.06**2) / 4, np.hypot(0.2, 0.12)
    centre = np.log([1.9 / 2.15, 2.15 / 1.86])
    law = stats.multivariate_normal(centre, [[0.08**2 + mode, -mode], [-mode, 2 * mode]])
    broad = tail(np.log(4) / sd)

    def excess(a: Any, b: Any) -> Any:
        fails = tail(np.log(4 / (1 + 6 * np.exp(-(a**2) - b**2))) / sd)
        return (fails - broad) * law.pdf(0.002 * np.stack([a, b], -1)) * 0.002**2

    return text, failure(broad + over_box(excess, (-3, 3), (-3, 3), count=160))


def debris_through_a_hatch() -> Posed:
    text = """
        x, y ~ normal(0, 10)
        copula student_t(corr=0.4, df=5) on x, y
        release ~ uniform(0, 60)
        fall ~ normal(8, 1)
        energy ~ lognormal(mean=100, cov=0.3)
        deck ~ lognormal(mean=700, cov=0.12)
        aim = hypot(x - 11, y + 4) - 0.5
        timing = abs(release + fall - 37) - 1.5
        limit g = series(parallel(aim, timing), deck - energy)
    """
    pair, margin = stats.multivariate_t([0, 0], [[1, 0.4], [0.4, 1]], df=5), stats.t(5)

    def density(radius: Any, angle: Any) -> Any:
        z = np.stack([11 + radius * np.cos(angle), -4 + radius * np.sin(angle)], -1) / 10
        t = margin.ppf(ndtr(z))
        return radius * pair.pdf(t) * (stats.norm.pdf(z) / 10 / margin.pdf(t)).prod(axis=-1)

    hatch = over_box(density, (0, 0.5), (0, 2 * np.pi)) * 3 / 60
    broad = expect(lognormal(100, 0.3).sf, lognormal(700, 0.12))
    return text, failure(hatch + (1 - hatch) * broad)


def race_in_two_latches() -> Posed:
    text = """
        a[1..3], b[1..3] ~ gamma(shape=4, scale=1)
        clock ~ normal(17, 1.5)
        supply ~ normal(1, 0.05)
        fn race(delay) = abs(delay - clock) - 0.03
        limit g = series(parallel(race(sum(a)), race(sum(b)), supply - 0.95), supply - 0.7)
    """
    path = stats.gamma(12)
    both = expect(lambda t: within(path, t - 0.03, t + 0.03) ** 2, stats.norm(17, 1.5))
    return text, failure(both * (tail(1) - tail(6)) + tail(6))


CASES = (
    carburettor_icing,
    harbour_seiche,
    gear_train_jam,
    internal_resonance,
    debris_through_a_hatch,
    race_in_two_latches,
)
