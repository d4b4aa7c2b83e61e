import numpy as np
import pytest

from imprel.backends.numerics.cube_search import most_points, search_cubes
from imprel.backends.numerics.pattern_search import (
    COARSE,
    FINE,
    Objective,
    descend,
    descend_coarsely,
    scan,
)
from imprel.compiler.box_search import BoxSearch


class Bowls:
    """The squared distance from a centre, which for many cubes lies outside."""

    def __init__(self, dimension, count=40):
        self.centres = np.random.default_rng(dimension).uniform(-0.5, 1.5, (dimension, count))
        self.least = ((self.centres - self.centres.clip(0, 1)) ** 2).sum(axis=0)
        self.tried = np.zeros(count, dtype=int)

    def __call__(self, cubes, points):
        assert ((points >= 0) & (points <= 1)).all()
        np.add.at(self.tried, cubes, 1)
        return ((points - self.centres[:, cubes]) ** 2).sum(axis=0)


@pytest.mark.parametrize("dimension", [1, 2, 3, 7])
def test_cubes_reach_their_minima_within_the_ceiling(dimension):
    bowls = Bowls(dimension)
    assert search_cubes(bowls, dimension, 40, 0.0, 0.0) == pytest.approx(bowls.least, abs=1e-9)
    assert bowls.tried.max() <= most_points(dimension)


def test_a_cube_that_is_low_enough_costs_only_its_corners():
    bowls = Bowls(2)
    found = search_cubes(bowls, 2, 40, 1.0, 0.0, enough=0.1)
    at_a_corner = ((bowls.centres - bowls.centres.clip(0, 1).round()) ** 2).sum(axis=0) <= 0.1
    assert set(bowls.tried[at_a_corner]) == {4}
    assert np.array_equal(found <= 0.1, bowls.least <= 0.1)


def test_compass_steps_follow_a_diagonal_crease():
    def creased(boxes, points):
        return 10 * abs(points[0] - points[1]) + (points[0] - np.array([0.3, 1.4])[boxes]) ** 2

    search = BoxSearch(creased, np.zeros((2, 2)))
    search.compass_search(0.1, 1e-6)
    assert search.points == pytest.approx(np.array([[0.3, 1], [0.3, 1]]), abs=1e-5)


def test_pattern_search_finds_the_deeper_and_narrower_of_two_minima():
    def wells(point):
        x, y = point
        return min((x - 0.5) ** 2 + (y - 0.4) ** 2, 8 * ((x - 0.13) ** 2 + (y - 0.9) ** 2) - 0.1)

    objective = Objective(wells)
    descend_coarsely(objective, scan(objective, 2, 32))
    assert descend(objective, objective.best, COARSE, FINE) == pytest.approx((0.13, 0.9), abs=FINE)
