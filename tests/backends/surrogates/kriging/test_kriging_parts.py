import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from imprel.backends.core.boxes import End
from imprel.backends.surrogates.kriging.censored import censored
from imprel.backends.surrogates.kriging.extremes import least_points
from imprel.backends.surrogates.kriging.gaussian_process import GaussianProcess
from imprel.backends.surrogates.kriging.kernel import Kernel
from imprel.backends.surrogates.kriging.model_selection import Scaling
from imprel.backends.surrogates.kriging.piecewise import (
    PiecewiseProcess,
    lowest_planes,
    peeled_planes,
)
from imprel.backends.surrogates.kriging.placement import exploration_normals
from imprel.backends.surrogates.kriging.proposal import UnitMixture
from imprel.backends.surrogates.kriging.rounding import Rounding
from support import phi


@pytest.fixture
def generator():
    return np.random.default_rng(1)


def wavy(points):
    return np.sin(2 * points[0]) + (points[1] - 0.3) ** 2 / 2


def covariance_of_runs(kernel, runs, values):
    return kernel.between(runs, runs) + np.diag(kernel.noises(values).sum(axis=0))


@pytest.mark.parametrize("inputs", [2, 11])
def test_the_kernel_gradient_matches_differences(generator, inputs):
    runs, values = generator.normal(size=(inputs, 6)), generator.normal(size=6)
    theta = generator.normal(size=len(Kernel.usual(inputs).theta) + inputs) / 3
    weights = (half := generator.normal(size=(6, 6))) + half.T

    def both(theta):
        kernel = Kernel(inputs, theta)
        return np.vdot(weights, covariance_of_runs(kernel, runs, values)) / 2, kernel.penalty()[0]

    steps = 1e-5 * np.eye(len(theta))
    changes = np.array([np.subtract(both(theta + x), both(theta - x)) / 2e-5 for x in steps]).T
    assert Kernel(inputs, theta).slopes(runs, values, weights) == pytest.approx(
        changes[0], abs=1e-5
    )
    assert Kernel(inputs, theta).penalty()[1] == pytest.approx(changes[1], abs=1e-5)


def test_predictions_match_scikit_learn(generator):
    runs, points = generator.normal(size=(2, 15)), generator.normal(size=(2, 5000))
    lengths, variances = np.array([1.5, 3.0]), [0.7, 0.3, 0.5, 1e-30, 0.1, 1e-30, 1e-4, 1e-30]
    process = GaussianProcess(runs, wavy(runs), Kernel(2, np.log([*lengths, *variances])))
    dots = kernels.DotProduct(0.0, "fixed")
    kernel = 0.7 * kernels.Matern(lengths, nu=2.5) + 0.3 * kernels.RBF(lengths) + 25
    kernel += 0.5 * dots + 0.1 * dots**2 + kernels.WhiteKernel(1e-4)
    with np.errstate(divide="ignore"):
        peer = GaussianProcessRegressor(kernel, optimizer=None).fit(runs.T, wavy(runs))
    expected = np.array(peer.predict(points.T, return_std=True))
    assert process.predict(points) == pytest.approx(expected, abs=1e-5)
    assert process.mean(points) == pytest.approx(expected[0], abs=1e-5)


@pytest.mark.parametrize("inputs", [3, 11])
def test_a_learnt_direction_follows_a_ridge(generator, inputs):
    def ridge(points):
        return np.exp(-((points[0] - points[1] + points[2]) ** 2))

    runs, points = generator.normal(size=(inputs, 90)), generator.normal(size=(inputs, 200))
    plain = GaussianProcess(runs, ridge(runs), steps=40)
    process = plain.with_ridge(70)
    errors = [np.std(each.mean(points) - ridge(points)) for each in (plain, process)]
    assert errors[1] < errors[0] / 5
    step = 1e-4 * np.eye(inputs)[:, :1]
    change = process.mean(points + step) - process.mean(points - step)
    assert process.gradient(points)[0] == pytest.approx(change / 2e-4, abs=1e-3)


def test_peeling_finds_a_steep_mode_that_governs_at_few_runs(generator):
    runs = 2 * generator.normal(size=(5, 80))
    modes = np.array([4 - runs[0], 100 * (3 - runs[1])])
    assert (peeled_planes(runs, modes.min(axis=0), 2) == modes.argmin(axis=0)).all()


def test_duplicates_and_near_duplicates_do_no_harm(generator):
    runs = generator.normal(size=(2, 12))
    runs = np.hstack([runs, runs, runs + 1e-13])
    process = GaussianProcess(runs, 1 - runs[0] + 2 * runs[1], steps=40)
    assert process.mean(np.array([[4.0], [-3.0]])) == pytest.approx(-9, abs=0.01)


@pytest.mark.parametrize("end", End)
def test_box_extremes_match_a_fine_grid(generator, end):
    runs = generator.uniform(-3, 3, (2, 60))
    process = GaussianProcess(runs, wavy(runs), steps=30)
    low = generator.uniform(-3, 0, (2, 30))
    high = low + generator.uniform(0, 3, low.shape)
    lengths = dict(enumerate(process.lengths[:, 0]))
    found = least_points(lambda x: end * process.mean(x), low, high, lengths, sweeps=2)
    shares = np.reshape(np.meshgrid(*[np.linspace(0, 1, 40)] * 2), (2, -1))
    grids = [a[:, None] + (b - a)[:, None] * shares for a, b in zip(low.T, high.T, strict=True)]
    least = [(end * process.mean(each)).min() for each in grids]
    assert end * process.mean(found) == pytest.approx(least, abs=0.02)
    assert ((low <= found) & (found <= high)).all()


@pytest.mark.parametrize("end", End)
def test_pieces_follow_a_kink(generator, end):
    def kinked(points):
        return end * np.minimum(1 - points[0], 1 + 2 * points[1] + points[0])

    runs, points = generator.normal(size=(2, 24)), generator.normal(size=(2, 200))
    labels = lowest_planes(runs, end * kinked(runs), 2, generator)
    pieces = PiecewiseProcess(runs, kinked(runs), end, labels, 40)
    assert pieces.predict(points)[0] == pytest.approx(kinked(points), abs=0.01)
    assert pieces.log_posterior > GaussianProcess(runs, kinked(runs), steps=40).log_posterior


def test_the_sampler_weighs_two_rare_regions(generator):
    def margins(normals):
        least = np.minimum(5 - normals[0], 6 * (5.1 + normals[1:].sum(axis=0) / 2))
        return np.tile(least, (3, 1))

    proposal = UnitMixture.at(np.zeros((5, 0))).adapted(margins, generator)
    normals, weights = proposal.sample(2**15, generator)
    terms = weights * (margins(normals)[0] <= 0)
    error = terms.std() * len(terms) ** 0.5
    assert error < 0.03 * terms.sum()
    assert terms.sum() == pytest.approx(phi(-5) + phi(-5.1), abs=4 * error)


@settings(max_examples=50)
@given(st.integers(1, 30), st.integers(0, 1000))
def test_a_probe_lies_beyond_every_plane_within_reach(dimension, seed):
    generator = np.random.default_rng(seed)
    normals = exploration_normals(3.0, np.zeros((dimension, 0)), generator)
    direction = generator.normal(size=dimension) ** 3
    assert (direction @ normals).max() >= 3 * np.linalg.norm(direction) - 1e-9
    assert np.abs(normals).max() <= 3 * 1.42


@settings(max_examples=50)
@given(st.floats(1e-3, 1e3), st.none() | st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
def test_every_form_keeps_the_sign_of_the_response(unit, origin, size):
    below, zero, above = Scaling(None, unit, origin).response(np.array([-size, 0, size]))
    assert below < 0 < above
    assert zero == pytest.approx(0, abs=1e-12)


def test_a_censored_process_matches_rejection_sampling(generator):
    runs, kernel = generator.normal(size=(2, 6)), Kernel.of_a_plane(2, 1.0, 1.0)
    ends = np.where(runs[0] > 0, [[0.0], [1e30]], [[-1e30], [0.0]])
    ends[:, 0] = np.sign(runs[0, 0]) * 1.0 + np.array([-0.5, 0.5])
    draws = generator.multivariate_normal(np.zeros(6), kernel.between(runs, runs), 2_000_000)
    kept = draws[((ends[0] < draws) & (draws < ends[1])).all(axis=1)]
    mean, deviation = censored(kernel, runs, ends).process.predict(runs)
    assert len(kept) > 1000
    # Expectation propagation is an approximation, good to about a tenth of a deviation.
    assert (np.abs(mean - kept.mean(axis=0)) < 0.15 * kept.std(axis=0)).all()
    assert deviation == pytest.approx(kept.std(axis=0), rel=0.15)


@settings(max_examples=40, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["{:.1f}", "{:.0f}", "{:.2e}"]))
def test_rounding_is_found_and_is_not_imagined(seed, style):
    values = np.random.default_rng(seed).lognormal(3, 0.6, 60)
    printed = np.array([float(style.format(each)) for each in values])
    assert Rounding.of(values) is None
    assert Rounding.of(printed).rounded(values) == pytest.approx(printed)
