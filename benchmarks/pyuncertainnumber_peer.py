"""Prints pyuncertainnumber's boxes a second on the oscillator, from its own environment."""

import time

import numpy as np
from pyuncertainnumber import pba
from pyuncertainnumber.pba.intervals import methods
from pyuncertainnumber.propagation.mixed_up import interval_monte_carlo

BOXES = 2000


def on_intervals(x):
    r, force, t = x[0], x[1], x[2]
    stiffness, mass = float(x[3].lo + x[4].lo), float(x[5].lo)
    sine = methods.sin(t * (abs(stiffness / mass) ** 0.5 / 2))
    return 3 * r - methods.abs(force * (2 / stiffness) * sine)


def on_points(x):
    r, force, t, k1, k2, m = np.atleast_2d(x).T
    return 3 * r - np.abs(2 * force / (k1 + k2) * np.sin(np.sqrt((k1 + k2) / m) * t / 2))


def rate(function, strategy: str) -> float:
    means = ([0.49, 0.51], [-0.2, 0.2], [0.95, 1.05], [1, 1], [0.1, 0.1], [1, 1])
    spreads = (0.05, 0.5, 0.2, 0.1, 0.01, 0.05)
    inputs = [pba.normal(mean, [sd, sd]) for mean, sd in zip(means, spreads, strict=True)]
    started = time.perf_counter()
    interval_monte_carlo(inputs, function, strategy, n_sam=BOXES, random_state=1)
    return BOXES / (time.perf_counter() - started)


if __name__ == "__main__":
    print(max(rate(on_intervals, "direct"), rate(on_points, "endpoints")))
