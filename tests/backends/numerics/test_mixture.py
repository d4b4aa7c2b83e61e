import numpy as np
import pytest

from imprel.backends.numerics.mixture import Component, Mixture, fit
from support import phi


def test_weights_undo_shifted_wide_and_narrow_components():
    narrow = Component(np.array([4.2, 0]), axes=np.array([[1.0, 0]]), spreads=np.array([0.3]))
    mixture = Mixture([narrow, Component(np.array([0, -4.0]))], [1, 1]).guarded()
    generator = np.random.default_rng(1)
    points = mixture.draw(generator.random(2**15), generator.normal(size=(2, 2**15)))
    terms = mixture.weights(points) * ((points[0] > 4) | (points[1] < -4))
    error = terms.std() / len(terms) ** 0.5
    assert error < 0.02 * terms.mean()
    assert terms.mean() == pytest.approx(1 - phi(4) ** 2, abs=4 * error)


def test_a_fit_to_few_points_does_not_spread_its_wide_axes_over_the_others():
    prior = Component(np.zeros(26), axes=np.eye(6, 26), spreads=np.full(6, 3.0))
    points = prior.place(np.random.default_rng(1).normal(size=(26, 100)))
    assert fit(points, np.ones(100), prior).spread == 1


def test_merging_keeps_the_mean_and_the_covariance():
    means = np.array([[4.0, -4.0], [2.0, 2.0]])
    (merged,) = Mixture.at(means, np.array([3, 1])).merged().components
    steps = merged.place(np.eye(2)) - merged.mean[:, None]
    np.testing.assert_allclose(merged.mean, [2, 2])
    np.testing.assert_allclose(steps @ steps.T, [[13, 0], [0, 1]], atol=1e-12)


@pytest.mark.parametrize("dimension", [0, 2])
def test_components_that_nearly_coincide_merge_into_one_that_can_be_guarded(dimension):
    merged = Mixture.at(np.full((dimension, 2), [3.0, 3.1]), np.ones(2)).merged()
    np.testing.assert_allclose(merged.guarded().means[0], np.full(dimension, 3.05))
