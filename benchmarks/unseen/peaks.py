"""One parameter, over which the probability has many peaks or narrow ones."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from benchmarks.unseen.tools import Posed, extremes, failure, gumbel, lognormal, nodes, tail


def antenna_side_lobes() -> Posed:
    text = """
        bearing = [10, 42] deg
        w = (1, 0.98, 0.95, 0.9, 0.84, 0.77, 0.68, 0.6, 0.52, 0.42, 0.34, 0.27, 0.2, 0.29)
        pointing ~ normal(0, 0.1) deg
        power ~ lognormal(mean=1, cov=0.25)
        field = sum(w[i]*cos((2*i - 1)*pi*0.55*sin(bearing + pointing)) for i in 1..14) / sum(w)
        limit g = 4 - power*(1 + 550*field^2)
    """
    w = np.array([1, 0.98, 0.95, 0.9, 0.84, 0.77, 0.68, 0.6, 0.52, 0.42, 0.34, 0.27, 0.2, 0.29])
    (pointing, weights), power = nodes(stats.norm(0, 0.1), 41), lognormal(1, 0.25)

    def chance(bearing: Any) -> Any:
        phase = np.pi * 0.55 * np.sin(np.radians(bearing + pointing))
        field = np.cos(phase[..., None] * np.arange(1, 28, 2)) @ w / w.sum()
        return power.sf(4 / (1 + 550 * field**2)) @ weights

    return text, failure(*extremes(chance, (10, 42, 1601)))


def fringes_of_two_lasers() -> Posed:
    text = """
        gap = [40, 58]
        drift ~ normal(0, 0.003)
        P ~ gumbel_max(mean=10, sd=1)
        fn airy(wavelength) = 1/(1 + 120*sin(2*pi*(gap + drift)/wavelength)^2)
        limit g = 42 - P*(1.3 + 0.6*airy(1.55) + 0.5*airy(1.31))
    """
    (drift, weights), power = nodes(stats.norm(0, 0.003), 61), gumbel(10, 1)

    def chance(gap: Any) -> Any:
        a, b = (1 / (1 + 120 * np.sin(2 * np.pi * (gap + drift) / w) ** 2) for w in (1.55, 1.31))
        return power.sf(42 / (1.3 + 0.6 * a + 0.5 * b)) @ weights

    return text, failure(*extremes(chance, (40, 58, 9001)))


def absorber_anti_resonance() -> Posed:
    text = """
        r = [0.3, 0.9]
        tuning ~ normal(0.62, 0.0004)
        F ~ lognormal(mean=1, cov=0.3)
        a = tuning^2 - r^2
        b = 0.002*tuning*r
        real = (1 - r^2)*a - 0.06*r*b - 0.004*r^2*tuning^2
        imaginary = (1 - r^2)*b + 0.06*r*a - 0.004*r^2*b
        limit g = 16 - F*(3 + hypot(a, b)/hypot(real, imaginary))
    """
    (tuning, weights), force = nodes(stats.norm(0.62, 0.0004), 121), lognormal(1, 0.3)

    def chance(r: Any) -> Any:
        spring = tuning**2 + 0.002j * tuning * r
        stiffness = 1 - r**2 + 0.06j * r - 0.004 * r**2 * spring / (spring - r**2)
        return force.sf(16 / (3 + 1 / abs(stiffness))) @ weights

    return text, failure(*extremes(chance, (0.3, 0.9, 3001)))


def campbell_diagram() -> Posed:
    text = """
        speed = [15, 60]
        rest = (118, 263, 407)
        stiffening = (2.1, 4.6, 1.3)
        weight = (1, 1.25, 1.1)
        force = (0.1, 0.35, 0.5, 0.8, 0.55, 0.7, 0.3, 0.45, 0.75, 0.4)
        k ~ normal(1, 0.002)
        S ~ lognormal(mean=95, cov=0.15)
        fn ratio(m, h) = h*speed / (k*sqrt(rest[m]^2 + stiffening[m]*speed^2))
        fn gain(r) = 1/((1 - r^2)^2 + (0.02*r)^2)
        square = sum((weight[m]*force[h])^2 * gain(ratio(m, h)) for m in 1..3 for h in 1..10)
        limit g = S - 26 - 0.002*speed^2 - 0.5*sqrt(square)
    """
    modes = [(118, 2.1, 1), (263, 4.6, 1.25), (407, 1.3, 1.1)]
    forces = np.array([0.1, 0.35, 0.5, 0.8, 0.55, 0.7, 0.3, 0.45, 0.75, 0.4])
    (k, weights), strength = nodes(stats.norm(1, 0.002), 41), lognormal(95, 0.15)

    def chance(speed: Any) -> Any:
        square = 0
        for rest, stiffening, weight in modes:
            r = (speed / k / np.sqrt(rest**2 + stiffening * speed**2))[..., None] * np.arange(1, 11)
            square += 1 / ((1 - r**2) ** 2 + (0.02 * r) ** 2) @ (weight * forces) ** 2
        return strength.cdf(26 + 0.002 * speed**2 + 0.5 * np.sqrt(square)) @ weights

    return text, failure(*extremes(chance, (15, 60, 2251)))


def spike_beside_a_hump() -> Posed:
    text = """
        station = [0, 20]
        wander ~ normal(0, 0.12)
        R ~ normal(100, 8)
        x = station + wander
        weld = 21/(1 + ((x - 6.3)/0.004)^2)
        dent = 13.5/cosh((x - 7.6)/0.35)
        limit g = R - 56 - 0.3*x - weld - dent
    """
    # The grid is in the place itself, and is finest at the weld.
    steps = np.linspace(-8.3, 9, 1801)
    x, widths = 6.3 + 0.004 * np.sinh(steps), 0.004 * np.cosh(steps) * (steps[1] - steps[0])
    stress = 56 + 0.3 * x + 21 / np.cosh(steps) ** 2 + 13.5 / np.cosh((x - 7.6) / 0.35)
    weights = ndtr((stress - 100) / 8) * widths
    return text, failure(*extremes(lambda s: stats.norm.pdf(x, s, 0.12) @ weights, (0, 20, 801)))


def train_on_a_cross_girder() -> Posed:
    text = """
        front = [0, 95]
        behind = (0, 2.6, 11.3, 13.1, 14.9, 24.2, 26.8)
        share = (1, 1, 0.9, 1.05, 0.95, 1.1, 1.1)
        P[1..7] ~ normal(200, 20)
        R ~ normal(760, 50)
        fn line(x) = interp(x, (-30, 0, 18, 30.4, 31, 31.6, 43.4, 44, 44.6, 56, 68, 100),
                               (0, 0, 0.3, -0.1, 0.9, -0.15, -0.2, 0.75, -0.1, 0.28, 0, 0))
        limit g = R - 250 - sum(share[i]*P[i]*line(front - behind[i]) for i in 1..7)
    """
    behind, share = [0, 2.6, 11.3, 13.1, 14.9, 24.2, 26.8], [1, 1, 0.9, 1.05, 0.95, 1.1, 1.1]
    places = [0, 18, 30.4, 31, 31.6, 43.4, 44, 44.6, 56, 68]
    heights = [0, 0.3, -0.1, 0.9, -0.15, -0.2, 0.75, -0.1, 0.28, 0]

    def chance(front: Any) -> Any:
        effects = np.interp(front - behind, places, heights) * share
        sd = np.sqrt(50**2 + 20**2 * (effects**2).sum(axis=1))
        return tail((510 - 200 * effects.sum(axis=1)) / sd)

    return text, failure(*extremes(chance, (0, 95, 9501)))


def three_antennas_fade() -> Posed:
    text = """
        distance = [300, 1500]
        height = (9, 11.3, 14.2)
        fade[1..3] ~ normal(0, 4)
        fn gain(h) = 1.81 - 1.8*cos(4*pi*60*h/(0.3*distance))
        fn margin(h) = 17 + 10*log10(gain(h)) - 10*log10(distance/1000)
        limit g = parallel(margin(height[i]) + fade[i] for i in 1..3)
    """

    def chance(distance: Any) -> Any:
        phases = 4 * np.pi * 60 * np.array([9, 11.3, 14.2]) / (0.3 * distance)
        gains = abs(1 - 0.9 * np.exp(1j * phases)) ** 2
        return tail((17 + 10 * np.log10(1000 * gains / distance)) / 4).prod(axis=1)

    return text, failure(*extremes(chance, (300, 1500, 60001)))


def three_of_five_at_nodes() -> Posed:
    text = """
        f = [200, 1400]
        place = (0.41, 0.67, 1.13, 1.52, 1.87)
        noise[1..5] ~ exponential(mean=0.03)
        source ~ lognormal(mean=1, cov=0.15)
        fn heard(x) = source*hypot(cos(2*pi*f*x/343), 0.07*x) + 0.02
        limit g = at_least(3, heard(place[i]) - noise[i] for i in 1..5)
    """
    source, weights = nodes(lognormal(1, 0.15), 31)

    def chance(f: Any) -> Any:
        none, one, two, more = 1.0, 0.0, 0.0, 0.0
        for x in (0.41, 0.67, 1.13, 1.52, 1.87):
            p = np.exp(
                -(source * np.hypot(np.cos(2 * np.pi * f * x / 343), 0.07 * x) + 0.02) / 0.03
            )
            more, two = more + two * p, two * (1 - p) + one * p
            one, none = one * (1 - p) + none * p, none * (1 - p)
        return more @ weights

    return text, failure(*extremes(chance, (200, 1400, 12001)))


def twelve_fans_on_one_drive() -> Posed:
    text = """
        drive = [20, 60]
        critical = (23.1, 27.4, 31.2, 33.9, 37.55, 37.7, 37.82, 42.6, 46.3, 50.8, 54.1, 58.2)
        k[1..12] ~ normal(1, 0.003)
        u[1..12] ~ lognormal(mean=1, cov=0.3)
        fn shake(r) = r^2/sqrt((1 - r^2)^2 + (0.016*r)^2)
        limit g = series(250 - u[i]*(40 + 0.8*shake(drive/(critical[i]*k[i]))) for i in 1..12)
    """
    criticals = np.array([23.1, 27.4, 31.2, 33.9, 37.55, 37.7, 37.82, 42.6, 46.3, 50.8, 54.1, 58.2])
    (k, weights), unbalance = nodes(stats.norm(1, 0.003), 91), lognormal(1, 0.3)

    def chance(drive: Any) -> Any:
        r = (drive / criticals)[..., None] / k
        each = unbalance.sf(250 / (40 + 0.8 * r**2 / np.hypot(1 - r**2, 0.016 * r))) @ weights
        return -np.expm1(np.log1p(-each).sum(axis=1))

    return text, failure(*extremes(chance, (20, 60, 1001)))


CASES = (
    antenna_side_lobes,
    fringes_of_two_lasers,
    absorber_anti_resonance,
    campbell_diagram,
    spike_beside_a_hump,
    train_on_a_cross_girder,
    three_antennas_fade,
    three_of_five_at_nodes,
    twelve_fans_on_one_drive,
)
