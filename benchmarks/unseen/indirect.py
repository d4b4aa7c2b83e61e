"""Peaks that act through a law, a copula or an observation, or on a mean or a quantile."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import gamma, ndtr

from benchmarks.unseen.sets import over_moments
from benchmarks.unseen.tools import (
    NORMAL,
    Posed,
    distribution,
    extremes,
    failure,
    gumbel,
    legendre,
    lognormal,
    mean,
    nodes,
    tail,
)


def embrittling_temper() -> Posed:
    text = """
        temper = [200, 650]
        trough = (tanh((temper - 468)/2) - tanh((temper - 477)/2))/2
        K ~ weibull(shape=14 - 0.004*temper - 5*trough, scale=80 + 0.05*temper)
        S ~ lognormal(mean=30, cov=0.1)
        limit g = K - S
    """
    load, weights = nodes(lognormal(30, 0.1), 61)

    def chance(temper: Any) -> Any:
        trough = (np.tanh((temper - 468) / 2) - np.tanh((temper - 477) / 2)) / 2
        shape = 14 - 0.004 * temper - 5 * trough
        return -np.expm1(-((load / (80 + 0.05 * temper)) ** shape)) @ weights

    return text, failure(*extremes(chance, (200, 650, 1801)))


def jitter_near_locking() -> Posed:
    text = """
        ratio = [1.1, 2.9]
        spurs = sum(0.5/(q*hypot(1, sin(pi*q*ratio)/0.02)) for q in 2..5)
        jitter[1..3] ~ normal(mean=0, sd=0.8 + 0.03*ratio + spurs*sin(pi*ratio)^2)
        skew ~ normal(1, 0.3)
        limit g = 9 - skew - sum(jitter)
    """
    q = np.arange(2, 6)

    def chance(ratio: Any) -> Any:
        spurs = (0.5 / (q * np.hypot(1, np.sin(np.pi * q * ratio) / 0.02))).sum(1, keepdims=True)
        sd = 0.8 + 0.03 * ratio + spurs * np.sin(np.pi * ratio) ** 2
        return tail(8 / np.sqrt(0.09 + 3 * sd**2))

    return text, failure(*extremes(chance, (1.1, 2.9, 18001)))


def wavy_correlation() -> Posed:
    text = """
        wavelength = [1.3, 9]
        q[1..16] ~ normal(10, 2)
        fn rho(i, j) = exp(-abs(i - j)/40) * cos(2*pi*3*(i - j)/wavelength)
        copula gaussian(corr=rho) on q
        R ~ normal(290 + 2*wavelength, 22)
        limit g = R - sum(q)
    """
    lags = np.arange(-15, 16)

    def chance(wavelength: Any) -> Any:
        rho = np.exp(-abs(lags) / 40) * np.cos(6 * np.pi * lags / wavelength)
        return tail((130 + 2 * wavelength[:, 0]) / np.sqrt(22**2 + 4 * rho @ (16 - abs(lags))))

    return text, failure(*extremes(chance, (1.3, 9, 7701)))


def coherent_pair() -> Posed:
    text = """
        spacing = [2, 30]
        a, b ~ gumbel_max(mean=10, sd=2)
        echo = 1/(1 + ((spacing - 17.3)/0.15)^2)
        copula gumbel(theta=1 + 0.25*exp(-spacing/4) + 0.9*echo) on a, b
        limit g = parallel(22 - a, 23 - b)
    """
    a, b = -gumbel(10, 2).logcdf([22, 23])

    def chance(spacing: Any) -> Any:
        theta = 1 + 0.25 * np.exp(-spacing / 4) + 0.9 / (1 + ((spacing - 17.3) / 0.15) ** 2)
        return np.expm1(-((a**theta + b**theta) ** (1 / theta))) - np.expm1(-a) - np.expm1(-b)

    return text, failure(*extremes(chance, (2, 30, 2801)))


def gauge_with_an_echo() -> Posed:
    text = """
        coating = [0.2, 3]
        wall ~ normal(10, 1)
        demand ~ normal(6, 0.6)
        ringing = 0.09/(1 + 150*sin(pi*coating/1.15)^2) * coating/2.3
        observe (9.6, 9.9, 9.7) ~ normal(mean=wall*(1 + ringing - 0.008*coating), sd=0.5)
        limit g = wall - demand
    """

    def chance(coating: Any) -> Any:
        ringing = 0.09 / (1 + 150 * np.sin(np.pi * coating / 1.15) ** 2) * coating / 2.3
        gain = 1 + ringing - 0.008 * coating
        variance = 1 / (1 + 3 * gain**2 / 0.25)
        centre = variance * (10 + gain * (9.6 + 9.9 + 9.7) / 0.25)
        return tail((centre - 6) / np.sqrt(variance + 0.36))

    return text, failure(*extremes(chance, (0.2, 3, 5601)))


def proof_load_somewhere() -> Posed:
    text = """
        x = [0, 14]
        y = [0, 6]
        R ~ lognormal(mean=100, cov=0.18)
        S ~ gumbel_max(mean=45, sd=6)
        off = (y - 1 - 0.3*x)/0.12
        effect = 40*sin(pi*(x + 3)/20) + 36*exp(-((x - 9.5)/4)^2)/(1 + off^2)
        observe R > effect
        limit g = R - S
    """

    def effect(x: Any, y: Any) -> Any:
        off = (y - 1 - 0.3 * x) / 0.12
        return 40 * np.sin(np.pi * (x + 3) / 20) + 36 * np.exp(-(((x - 9.5) / 4) ** 2)) / (
            1 + off**2
        )

    def chance(proved: float) -> float:
        (r, widths), law = legendre(proved, 250), lognormal(100, 0.18)
        return (law.pdf(r) * gumbel(45, 6).sf(r)) @ widths / law.sf(proved)

    return text, failure(*map(chance, extremes(effect, (0, 14, 281), (0, 6, 301))))


def moment_surge_in_a_branch() -> Posed:
    text = """
        stub = [3, 21]
        pulse ~ moments(mean=1, sd=0.15, support=[0, 2.2])
        R ~ normal(30, 2.5)
        fn ring(k) = 1/hypot(cos(k*stub), 0.04 + 0.003*stub)
        limit g = R - 9 - pulse*(4 + 0.25*ring(0.52) + 0.2*ring(1.21))
    """

    def gain(stub: Any) -> Any:
        a, b = (1 / np.hypot(np.cos(k * stub), 0.04 + 0.003 * stub) for k in (0.52, 1.21))
        return 4 + 0.25 * a + 0.2 * b

    pulse = np.linspace(0, 2.2, 1101)
    low, high = (ndtr((each * pulse - 21) / 2.5) for each in extremes(gain, (3, 21, 9001)))
    lower, _ = over_moments(pulse, 1e3 * low, [1, 1.0225])
    _, upper = over_moments(pulse, high, [1, 1.0225])
    return text, failure(lower / 1e3, upper)


def two_wakes_of_unknown_dependence() -> Posed:
    text = """
        wind = [0, 180]
        A ~ exponential(mean=1)
        B ~ exponential(mean=1)
        copula unknown() on A, B
        fn wake(at, width) = max(0, 1 - ((wind - at)/width)^2)
        a = 1 + 0.001*wind + 1.1*wake(38, 3) + 0.7*wake(121, 2)
        b = 1.2 + 0.2*sin(wind/25) + 0.8*wake(122, 2.5) + 0.9*wake(74, 4)
        limit g = 28 - a*A - b*B
    """

    def scales(wind: Any) -> tuple[Any, Any]:
        def wake(at: float, width: float) -> Any:
            return np.maximum(0, 1 - ((wind - at) / width) ** 2)

        a = 1 + 0.001 * wind + 1.1 * wake(38, 3) + 0.7 * wake(121, 2)
        return a, 1.2 + 0.2 * np.sin(wind / 25) + 0.8 * wake(122, 2.5) + 0.9 * wake(74, 4)

    # Makarov's bounds, which have a closed form for two exponential variables.
    def most(wind: Any) -> Any:
        a, b = scales(wind)
        shift = (a + b) * np.log(a + b) - a * np.log(a) - b * np.log(b)
        return np.exp((shift - 28) / (a + b))

    lower, _ = extremes(lambda wind: np.exp(-28 / np.maximum(*scales(wind))), (0, 180, 3601))
    _, upper = extremes(most, (0, 180, 3601))
    return text, failure(lower, upper)


def mean_of_residual_swing() -> Posed:
    text = """
        ramp = [1, 7]
        cruise = [4, 9]
        period ~ normal(2.3, 0.004)
        gust ~ weibull(shape=2, scale=1)
        swing = abs(sin(pi*ramp/period)*sin(pi*(ramp + cruise)/period)) / (1 + 0.02*(ramp - 3)^2)
        y = gust^3 * (0.3 + 0.01*cruise + swing^12)
    """
    period, weights = nodes(stats.norm(2.3, 0.004), 31)

    def damage(ramp: Any, cruise: Any) -> Any:
        swing = np.sin(np.pi * ramp / period) * np.sin(np.pi * (ramp + cruise) / period)
        powers = (swing / (1 + 0.02 * (ramp - 3) ** 2)) ** 12
        return gamma(2.5) * (0.3 + 0.01 * cruise + powers) @ weights

    return text, mean(*extremes(damage, (1, 7, 151), (4, 9, 126)))


def mean_of_a_nulled_leak() -> Posed:
    text = """
        phase = [0, 360] deg
        trim = [0.2, 2]
        error ~ normal(0, 0.01)
        source ~ lognormal(mean=5, cov=0.3)
        left = (1 + trim*cos(phase + 47 deg)/1.37 + error)^2 + (trim*sin(phase + 47 deg)/1.37)^2
        y = source * (1 + 0.15*sin(2*phase)*trim - 0.0016/(0.002 + left))
    """
    error, weights = nodes(stats.norm(0, 0.01), 41)

    def leak(phase: Any, trim: Any) -> Any:
        left = abs(1 + error + trim * np.exp(1j * np.radians(phase + 47)) / 1.37) ** 2
        return (
            5
            * (1 + 0.15 * np.sin(np.radians(2 * phase)) * trim - 0.0016 / (0.002 + left))
            @ weights
        )

    return text, mean(*extremes(leak, (0, 360, 361), (0.2, 2, 91)))


def quantile_of_a_road_comb() -> Posed:
    text = """
        v = [8, 36]
        rough ~ pbox(lognormal(median=[0.9, 1.1], log_sd=0.25))
        axle = (0, 3.9, 5.2, 11.8, 13.1, 14.4, 19.6, 23.5)
        fn phase(i) = 2*pi*11*axle[i]/v
        comb = (sum(cos(phase(i)) for i in 1..8)^2 + sum(sin(phase(i)) for i in 1..8)^2) / 64
        y = rough * (1 + 0.01*v + 2*comb^2)
    """
    axles = np.array([0, 3.9, 5.2, 11.8, 13.1, 14.4, 19.6, 23.5])

    def gain(v: Any) -> Any:
        return 1 + 0.01 * v[:, 0] + 2 * abs(np.exp(22j * np.pi * axles / v).mean(axis=1)) ** 4

    gains = np.multiply(extremes(gain, (8, 36, 28001)), [0.9, 1.1])
    return text, distribution("quantile", 0.9999, *gains * np.exp(0.25 * NORMAL.ppf(0.9999)))


def quantile_of_a_gauged_shell() -> Posed:
    text = """
        length = [2, 9]
        E ~ lognormal(median=1, log_sd=0.1)
        workmanship ~ lognormal(median=1, log_sd=0.08)
        observe 0.04 ~ normal(mean=log(E), sd=0.05)
        fn mode(n) = 0.02*n^2 + 7600/(length^4*n^2)
        crowd = sum(1/(1 + (log(mode(n)/mode(n + 1))/0.004)^2) for n in 3..8)
        y = E*workmanship*(1 + 0.02*length - 0.3*crowd*sin(pi*(length - 1.5)/9))
    """
    n = np.arange(3, 10)

    def strength(length: Any) -> Any:
        modes = np.log(0.02 * n**2 + 7600 / (length**4 * n**2))
        crowd = (1 / (1 + (np.diff(modes) / 0.004) ** 2)).sum(axis=1, keepdims=True)
        return 1 + 0.02 * length - 0.3 * crowd * np.sin(np.pi * (length - 1.5) / 9)

    # The reading leaves log(E) normal, with a mean of 0.032 and a variance of 0.002.
    factor = np.exp(0.032 + NORMAL.ppf(0.001) * np.sqrt(0.002 + 0.08**2))
    strengths = np.array(extremes(strength, (2, 9, 14001)))
    return text, distribution("quantile", 0.001, *factor * strengths)


CASES = (
    embrittling_temper,
    jitter_near_locking,
    wavy_correlation,
    coherent_pair,
    gauge_with_an_echo,
    proof_load_somewhere,
    moment_surge_in_a_branch,
    two_wakes_of_unknown_dependence,
    mean_of_residual_swing,
    mean_of_a_nulled_leak,
    quantile_of_a_road_comb,
    quantile_of_a_gauged_shell,
)
