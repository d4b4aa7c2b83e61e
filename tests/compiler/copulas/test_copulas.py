import itertools
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from frontend_support import faults
from scipy import special, stats

from imprel.compiler.copulas import make_copula
from imprel.compiler.frontend import compile_model
from imprel.compiler.laws import ImpossibleError


def build(family, size, **arguments):
    """The copula and its ranges. A list is a matrix, a tuple an interval; equal ones are shared."""
    table = []

    def node(value):
        if isinstance(value, list):
            return tuple(map(node, value))
        ends = value if isinstance(value, tuple) else (value, value)
        if ends not in table:
            table.append(ends)
        return table.index(ends)

    copula = make_copula(family, size, {name: node(value) for name, value in arguments.items()})
    copula.check(table.__getitem__)
    return copula, table


def coupling(family, size, **arguments):
    copula, table = build(family, size, **arguments)
    return pickle.loads(pickle.dumps(copula.bind(lambda node: table[node][0]))), copula.inputs


def draw(family, size, count, **arguments):
    couple, inputs = coupling(family, size, **arguments)
    return couple(np.random.default_rng(7).standard_normal((inputs, count)))


def generator(family, theta):
    """The Archimedean generator and its inverse."""
    theta = mp.mpf(theta)
    if family == "clayton":
        return lambda t: max(1 + theta * t, 0) ** (-1 / theta), lambda u: (u**-theta - 1) / theta
    if family == "gumbel":
        return lambda t: mp.exp(-(t ** (1 / theta))), lambda u: (-mp.log(u)) ** theta
    return (
        lambda t: -mp.log1p(mp.expm1(-theta) * mp.exp(-t)) / theta,
        lambda u: -mp.log(mp.expm1(-theta * u) / mp.expm1(-theta)),
    )


def assert_frequency(hits, probability):
    assert abs(hits.mean() - probability) <= 4.5 * math.sqrt(
        probability * (1 - probability) / hits.size
    )


ARCHIMEDEAN = [
    ("clayton", 2, -0.6),
    ("clayton", 3, -0.4),
    ("clayton", 4, 2.5),
    ("frank", 2, -7),
    ("frank", 4, 10),
    ("frank", 4, 0.01),
    ("frank", 6, 3),
    ("frank", 3, 150),
    ("gumbel", 2, 1.0001),
    ("gumbel", 5, 2.5),
]


@pytest.mark.parametrize(("family", "size", "theta"), ARCHIMEDEAN)
def test_archimedean_draws_follow_the_cdf(family, size, theta):
    levels = special.ndtr(draw(family, size, 60_000, theta=theta))
    psi, inverse = generator(family, theta)
    corners = [*np.random.default_rng(1).uniform(0.2, 1, (6, size)), *(1 - 0.7 * np.eye(size))]
    for corner in [*corners, np.full(size, 0.05), np.full(size, 0.99)]:
        with mp.workdps(100):
            expected = float(psi(sum(inverse(mp.mpf(u)) for u in corner)))
        assert_frequency((levels <= corner[:, None]).all(axis=0), expected)


@pytest.mark.parametrize(
    ("family", "size", "theta"), [ARCHIMEDEAN[i] for i in (2, 3, 4, 5, 6, 7, 8, 9)]
)
def test_conditional_probabilities_are_exact_in_the_joint_tails(family, size, theta):
    inputs = np.random.default_rng(2).choice([-12, -8, -0.3, 1, 8, 12], (size, 6))
    inputs[:, :2] = [-12, 12]
    scores = coupling(family, size, theta=theta)[0](inputs)
    with mp.workdps(200):
        psi, inverse = generator(family, theta)
        for given, found in zip(inputs.T, scores.T, strict=True):
            totals = list(itertools.accumulate(inverse(mp.ncdf(score)) for score in found))
            for k in range(1, size):
                after, before = (
                    mp.diff(psi, t, k, h=min(t, 1) * mp.mpf(10) ** -60)
                    for t in (totals[k], totals[k - 1])
                )
                tail = after / before if given[k] < 0 else 1 - after / before
                assert abs(tail / mp.ncdf(-abs(given[k])) - 1) < 1e-8


def test_the_gaussian_has_its_correlation_matrix():
    matrix = [[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]
    factor = coupling("gaussian", 3, corr=matrix)[0](np.eye(3))
    assert factor @ factor.T == pytest.approx(np.array(matrix))


def test_student_t_draws_follow_the_cdf():
    levels = special.ndtr(draw("student_t", 3, 60_000, corr=0.4, df=3))
    peer = stats.multivariate_t(shape=0.4 + 0.6 * np.eye(3), df=3, seed=1)
    for corner in np.array([[0.3, 0.6, 0.8], [0.02] * 3, [0.98] * 3, [0.99, 0.05, 0.99]]):
        expected = peer.cdf(stats.t.ppf(corner, 3), maxpts=20_000)
        assert_frequency((levels <= corner[:, None]).all(axis=0), expected)


def test_student_t_is_exact_in_the_far_tail():
    # With 2 degrees of freedom the chi-squared and t distributions are both elementary.
    inputs = np.array([[3, -8, 1], [0, 0, 0], [12, 30, -12.0]])
    scores = coupling("student_t", 2, corr=0, df=2)[0](inputs)
    with mp.workdps(500):
        for (normal, _, radial), score in zip(inputs.T, scores[0], strict=True):
            t = normal / mp.sqrt(-mp.log(mp.ncdf(radial)))
            tail = (1 - abs(t) / mp.sqrt(2 + t * t)) / 2
            assert abs(mp.ncdf(-abs(score)) / tail - 1) < 1e-10
            assert np.sign(score) == np.sign(normal)


DEPENDENT = [
    ("gaussian", {}),
    ("student_t", {"df": 4}),
    ("frank", {}),
    ("clayton", {}),
    ("gumbel", {}),
]


@pytest.mark.parametrize(("family", "extra"), DEPENDENT)
@pytest.mark.parametrize(("size", "tau"), [(2, -0.4), (3, 0.7), (100, 0.3)])
def test_kendall_and_the_margins(family, extra, size, tau):
    tau = abs(tau) if family == "gumbel" else tau
    count = 20_000 if size < 100 else 1500
    scores = draw(family, size, count, kendall=tau, **extra)
    # The variance of the sample tau is at most 2(1 - tau^2)/n.
    error = math.sqrt(2 * (1 - tau**2) / count)
    for other in (0, size - 2):
        assert stats.kendalltau(scores[other], scores[-1]).statistic == pytest.approx(
            tau, abs=3 * error
        )
    assert stats.kstest(scores[-1], "norm").pvalue > 1e-4


@pytest.mark.parametrize("theta", [1e-6, 0.19, 0.21, -3, 10, 500])
def test_frank_kendall_matches_the_debye_integral(theta):
    with mp.workdps(40):
        exact = mp.mpf(theta)
        tau = float(1 - 4 / exact + 4 * mp.quad(lambda t: t / mp.expm1(t), [0, exact]) / exact**2)
    inputs = np.array([[0.3], [-1.1]])
    by_tau, by_theta = coupling("frank", 2, kendall=tau)[0], coupling("frank", 2, theta=theta)[0]
    assert by_tau(inputs) == pytest.approx(by_theta(inputs), rel=1e-10)


@pytest.mark.parametrize("family", ["frank", "clayton", "gumbel"])
def test_the_map_is_continuous_through_independence(family):
    build(family, 2, kendall=(0 if family == "gumbel" else -0.2, 0.2))
    inputs = np.random.default_rng(3).standard_normal((5, 200))
    for tau in (0, 1e-50, 1e-12):
        assert coupling(family, 5, kendall=tau)[0](inputs) == pytest.approx(inputs, abs=1e-7)


@pytest.mark.parametrize(("family", "extra"), [*DEPENDENT, ("student_t", {"df": 0.05})])
@pytest.mark.parametrize(
    ("size", "tau"), [(2, -0.999), (4, 1e-9), (4, 0.6), (7, 0.9), (3, 0.99999)]
)
def test_any_finite_input_gives_a_finite_score(family, extra, size, tau):
    if tau < 0 and family == "gumbel":
        tau = 0.5
    couple, inputs = coupling(family, size, kendall=tau, **extra)
    normals = np.random.default_rng(4).choice([-1e9, -37, -9, 0, 2, 9, 37, 1e9], (inputs, 500))
    kept = normals.copy()
    assert np.isfinite(couple(normals)).all()
    assert np.array_equal(normals, kept)


def test_comonotone_variables_share_one_input():
    couple, inputs = coupling("comonotone", 3)
    assert inputs == 1
    assert couple(np.array([[1.0, -2.0]])).tolist() == [[1, -2]] * 3


@pytest.mark.parametrize("pearson", ["1.5", "-3", "[0.2, 50]"])
def test_a_pearson_correlation_beyond_one_is_refused(pearson):
    (fault,) = faults(f"a, b ~ normal(0, 1)\ncopula gaussian(pearson={pearson}) on a, b")
    assert "pearson must lie between -1 and 1" in fault.message


@pytest.mark.parametrize("members", ["a, b, c", "b, c, a"])
def test_a_pearson_correlation_is_checked_at_the_corners_of_each_pair(members):
    (fault,) = faults(
        "a ~ lognormal(mean=[1, 2], cov=[0.1, 3])\nb, c ~ lognormal(mean=[1, 2], cov=[0.1, 0.2])\n"
        f"copula gaussian(pearson=0.8) on {members}"
    )
    assert "to 0.5447 with their laws" in fault.message


@pytest.mark.parametrize("law", ["bernoulli(p=0.05)", "truncate(bernoulli(p=0.05), upper=9)"])
def test_the_pearson_correlation_of_a_count_and_a_normal(law):
    model = compile_model(f"n ~ {law}\nx ~ normal(0, 1)\ncopula gaussian(pearson=0.25) on n, x")
    matrix, _ = model.dependences[0].copula.correlations(model.argument_ranges({}))
    exact = 0.25 * math.sqrt(0.05 * 0.95) / stats.norm.pdf(stats.norm.isf(0.05))
    assert matrix[0, 1] == pytest.approx(exact, rel=1e-6)


def test_a_matrix_of_intervals_is_judged_at_its_corners():
    # Shared, this interval is fine; as separate ones, some corners are not positive definite.
    r, s = (0, 0.9), (0, 0.91)
    build("gaussian", 3, corr=[[1, r, r], [r, 1, r], [r, r, 1]])
    with pytest.raises(ImpossibleError, match="for some values in its intervals"):
        build("gaussian", 3, corr=[[1, r, r], [r, 1, s], [r, s, 1]])


@pytest.mark.parametrize(("reach", "possible"), [(0.288, True), (0.289, False)])
def test_a_matrix_of_many_intervals(reach, possible):
    # The worst corner ties three variables to the other four, and is singular at 1/sqrt(12).
    rows = [
        [1 if i == j else (0, reach + 1e-7 * (2**i + 2**j)) for j in range(7)] for i in range(7)
    ]
    if possible:
        assert build("gaussian", 7, corr=rows)[0].size == 7
    else:
        with pytest.raises(ImpossibleError, match="not positive semidefinite"):
            build("gaussian", 7, corr=rows)


@pytest.mark.parametrize(
    ("family", "size", "arguments", "words"),
    [
        ("gaussian", 2, {"corr": 1.001}, "between -1 and 1"),
        ("gaussian", 2, {"kendall": (0, 3)}, "between -1 and 1"),
        ("gaussian", 3, {"corr": (-0.6, 0)}, "at least -0.5"),
        ("gaussian", 2, {"corr": math.nan}, "undefined"),
        ("gaussian", 2, {"corr": [[1, 0.5], [0.4, 1]]}, "symmetric"),
        ("gaussian", 2, {"corr": [[2, 0.5], [0.5, 1]]}, "diagonal"),
        ("gaussian", 3, {"corr": [[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]]}, "semidefinite"),
        ("student_t", 2, {"corr": 0, "df": 0}, "df must be positive"),
        ("frank", 2, {"kendall": [[1, 0], [0, 1]]}, "one number"),
        ("frank", 3, {"theta": (-1, 1)}, "at least 0"),
        ("frank", 2, {"kendall": 1}, "strictly between"),
        ("frank", 2, {"theta": math.inf}, "finite"),
        ("clayton", 3, {"theta": -0.6}, "at least -0.5"),
        ("clayton", 3, {"kendall": -0.4}, "at least -0.333"),
        ("gumbel", 2, {"theta": 0.5}, "at least 1"),
    ],
)
def test_impossible_copulas_are_refused(family, size, arguments, words):
    with pytest.raises(ImpossibleError) as caught:
        build(family, size, **arguments)
    assert words in caught.value.message
