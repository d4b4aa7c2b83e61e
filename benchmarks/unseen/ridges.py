"""Two or three parameters, whose extremes lie on narrow ridges or in narrow valleys."""

from typing import Any

import numpy as np
from scipy import stats

from benchmarks.unseen.tools import Posed, extremes, failure, gumbel, lognormal, nodes


def belt_span_flutter() -> Posed:
    text = """
        v = [10, 40]
        T = [300, 900]
        mass ~ normal(0.2, 0.0008)
        R ~ lognormal(mean=60, cov=0.12)
        c = sqrt(T/mass)
        r = (v/0.75) / ((c^2 - v^2)/(1.4*c) + 4)
        runout = 0.2 + 0.16*sin(v/3.1)^2 * exp(-((T - 520)/300)^2)
        limit g = R - 22 - 0.012*T - runout/sqrt((1 - r^2)^2 + (0.025*r)^2)
    """
    (mass, weights), strength = nodes(stats.norm(0.2, 0.0008), 41), lognormal(60, 0.12)

    def chance(v: Any, tension: Any) -> Any:
        c = np.sqrt(tension / mass)
        r = v / 0.75 / ((c**2 - v**2) / (1.4 * c) + 4)
        runout = 0.2 + 0.16 * np.sin(v / 3.1) ** 2 * np.exp(-(((tension - 520) / 300) ** 2))
        return strength.cdf(22 + 0.012 * tension + runout / np.hypot(1 - r**2, 0.025 * r)) @ weights

    return text, failure(*extremes(chance, (10, 40, 601), (300, 900, 61)))


def five_bar_near_singular() -> Posed:
    text = """
        left = [35, 200] deg
        right = [-20, 150] deg
        F ~ gumbel_max(mean=100, sd=15)
        R ~ lognormal(mean=2400, cov=0.1)
        dx = 0.3 + 0.25*cos(right) - 0.25*cos(left)
        dy = 0.25*sin(right) - 0.25*sin(left)
        spread = hypot(dx, dy, 0.008) / 0.82
        limit g = R - F*(5 + 0.5/sqrt(1 - spread^2) + 0.05/spread)
    """

    def lever(left: Any, right: Any) -> Any:
        apart = 0.3 + 0.25 * (np.exp(1j * np.radians(right)) - np.exp(1j * np.radians(left)))
        spread = np.hypot(abs(apart), 0.008) / 0.82
        return 5 + 0.5 / np.sqrt(1 - spread**2) + 0.05 / spread

    strength, weights = nodes(lognormal(2400, 0.1), 201)
    levers = extremes(lever, (35, 200, 331), (-20, 150, 341))
    return text, failure(*(gumbel(100, 15).sf(strength / each) @ weights for each in levers))


def buckling_modes_meet() -> Posed:
    text = """
        L = [1.2, 3.4]
        t = [0.8, 1.6]
        flaw ~ lognormal(mean=1, cov=0.3)
        use ~ normal(0.6, 0.04)
        plate = 45*t^2 * min((m*0.9/L + L/(m*0.9))^2 for m in 1..5)
        column = 1300*t/L^2
        meeting = 1/(1 + (log(plate/column)/0.025)^2)
        loss = flaw*(0.04 + 0.015*L + 0.08*meeting*(plate/(180*t^2))^4)
        limit g = 1/(1 + loss) - use
    """
    (flaw, weights), use = nodes(lognormal(1, 0.3), 201), stats.norm(0.6, 0.04)

    def loss(length: Any, t: Any) -> Any:
        waves = np.arange(1, 6) * 0.9 / length
        plate = 45 * t**2 * ((waves + 1 / waves) ** 2).min(axis=1, keepdims=True)
        column = 1300 * t / length**2
        meeting = 1 / (1 + (np.log(plate / column) / 0.025) ** 2)
        return 0.04 + 0.015 * length + 0.08 * meeting * (plate / (180 * t**2)) ** 4

    losses = extremes(loss, (1.2, 3.4, 881), (0.8, 1.6, 161))
    return text, failure(*(use.sf(1 / (1 + flaw * each)) @ weights for each in losses))


def combination_resonance() -> Posed:
    text = """
        speed = [20, 50]
        payload = [0, 1]
        reach = [1, 3]
        A ~ gumbel_max(mean=1, sd=0.12)
        R ~ normal(100, 6)
        sway = 21/sqrt((1 + payload)*reach^0.7)
        twist = 30/sqrt(1 + 0.25*payload*reach^2) - 2.2*payload
        fn near(a, b) = 1/hypot(1, (a/b - 1)/0.015)
        pumped = near(speed, sway + twist) * near(twist, 1.75*sway)
        limit g = R - A*(30 + 0.1*speed + 2*reach + 3*payload + 22*pumped*sin(2.6*payload + 0.3))
    """

    def stress(speed: Any, payload: Any, reach: Any) -> Any:
        sway = 21 / np.sqrt((1 + payload) * reach**0.7)
        twist = 30 / np.sqrt(1 + 0.25 * payload * reach**2) - 2.2 * payload
        first, second = speed / (sway + twist) - 1, twist / (1.75 * sway) - 1
        pumped = 1 / (np.hypot(1, first / 0.015) * np.hypot(1, second / 0.015))
        return (
            30 + 0.1 * speed + 2 * reach + 3 * payload + 22 * pumped * np.sin(2.6 * payload + 0.3)
        )

    strength, weights = nodes(stats.norm(100, 6), 201)
    stresses = extremes(stress, (20, 50, 151), (0, 1, 101), (1, 3, 101))
    return text, failure(*(gumbel(1, 0.12).sf(strength / each) @ weights for each in stresses))


def milling_stability_pockets() -> Posed:
    text = """
        rpm = [4000, 12000]
        overhang = [40, 60]
        K ~ lognormal(mean=1, cov=0.15)
        stiffness ~ normal(1, 0.002)
        waves = 1500*stiffness*(50/overhang)^1.5 * 60/(3*rpm)
        pocket = 1/(1 + (sin(pi*waves)/0.06)^2)
        stable = 3 + 0.02*(60 - overhang) + 2.4*pocket*sin(pi*(rpm - 3000)/10000)
        limit g = stable - 1.9*K
    """
    (stiffness, weights), cutting = nodes(stats.norm(1, 0.002), 61), lognormal(1, 0.15)

    def chance(rpm: Any, overhang: Any) -> Any:
        waves = 30000 * stiffness * (50 / overhang) ** 1.5 / rpm
        pocket = 1 / (1 + (np.sin(np.pi * waves) / 0.06) ** 2)
        stable = 3 + 0.02 * (60 - overhang) + 2.4 * pocket * np.sin(np.pi * (rpm - 3000) / 10000)
        return cutting.sf(stable / 1.9) @ weights

    return text, failure(*extremes(chance, (4000, 12000, 801), (40, 60, 41)))


def ring_caustic() -> Posed:
    text = """
        x = [-3, 4]
        y = [-2.5, 3]
        swell ~ normal(1, 0.004)
        sun ~ normal(1, 0.1)
        radius = hypot(x - 0.4, 1.3*(y - 0.2) + 0.3*x)
        bright = 1 + 0.3*sin(1.1*x + 0.5) + 0.25*cos(1.7*y - 2)
        flux = 2 + 0.6*exp(-radius^2) + 0.6*bright*exp(-abs(radius - 2.1*swell)^1.5/0.006)
        limit g = 3.9 - sun*flux
    """
    (swell, weights), sun = nodes(stats.norm(1, 0.004), 401), stats.norm(1, 0.1)

    # These coordinates follow the ring, and only the least value lies away from it.
    def chance(radius: Any, x: Any, y: Any) -> Any:
        bright = 1 + 0.3 * np.sin(1.1 * x + 0.5) + 0.25 * np.cos(1.7 * y - 2)
        ring = np.exp(-(abs(radius - 2.1 * swell) ** 1.5) / 0.006)
        return sun.sf(3.9 / (2 + 0.6 * np.exp(-(radius**2)) + 0.6 * bright * ring)) @ weights

    def around(radius: Any, angle: Any) -> Any:
        x = 0.4 + radius * np.cos(angle)
        return chance(radius, x, 0.2 + (radius * np.sin(angle) - 0.3 * x) / 1.3)

    _, upper = extremes(around, (0, 2.3, 116), (0, 2 * np.pi, 37))
    return text, failure(sun.sf(3.9 / 2), upper)


def oblique_wave_on_five_legs() -> Posed:
    text = """
        heading = [5, 85] deg
        wavelength = [9, 30]
        east = (0, 41, 47, -3, 22)
        north = (0, 2, 36, 33, 58)
        H ~ weibull(shape=2.5, scale=1)
        fn phase(i) = 2*pi*(east[i]*cos(heading) + north[i]*sin(heading))/wavelength
        force = hypot(sum(cos(phase(i)) for i in 1..5), sum(sin(phase(i)) for i in 1..5))
        limit g = 26 - H*(6 + force)
    """
    east, north = np.array([0, 41, 47, -3, 22]), np.array([0, 2, 36, 33, 58])

    def force(heading: Any, wavelength: Any) -> Any:
        along = east * np.cos(np.radians(heading)) + north * np.sin(np.radians(heading))
        return abs(np.exp(2j * np.pi * along / wavelength).sum(axis=1))

    forces = np.array(extremes(force, (5, 85, 401), (9, 30, 421)))
    return text, failure(*np.exp(-((26 / (6 + forces)) ** 2.5)))


CASES = (
    belt_span_flutter,
    five_bar_near_singular,
    buckling_modes_meet,
    combination_resonance,
    milling_stability_pockets,
    ring_caustic,
    oblique_wave_on_five_legs,
)
