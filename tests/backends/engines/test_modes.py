"""Systems estimated by their modes, against closed forms and quadrature."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, stats

import imprel
from support import assert_agrees, phi

pytestmark = pytest.mark.usefixtures("without_enclosures")


def solved(text, backend="auto"):
    # Subset simulation takes half a minute to reach the default precision.
    result = imprel.parse(text).solve(
        backend, seed=1, precision=0.05 if backend == "subset" else None
    )
    assert result.converged, result.warnings
    return result


def assert_bounds(result, lower, upper, widest=0.03):
    """The references are good to 1e-8."""
    assert_agrees(result.lower, lower, 1e-8, widest)
    assert_agrees(result.upper, upper, 1e-8, widest)


def over_a_normal(chance, start=-12, stop=12):
    def weighted(score):
        return chance(score) * math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)

    return integrate.quad(weighted, start, stop, epsabs=0, epsrel=1e-10, limit=200)[0]


def either(*chances):
    return -math.expm1(sum(math.log1p(-each) for each in chances))


@pytest.mark.parametrize(("backend", "widest"), [("importance", 0.03), ("subset", 0.25)])
def test_a_positive_factor_or_another_unit_on_one_mode_changes_nothing(backend, widest):
    # Sums of many variables, so that the modes are sampled and not paved.
    inputs = "x[1..4], y[1..4], s ~ normal(0 m, 1 m)\nlimit g = series(9 m - sum(x) - s, {})"
    modes = ["9 m - sum(y) - s", "1e-9*(9 m - sum(y) - s)", "1e9 {kN/mm} * (9 m - sum(y) - s)"]
    modes.append("9000 mm - sum(y) - s")
    truth = over_a_normal(lambda s: 1 - phi((9 - s) / 2) ** 2, -4, 9)
    plain, *scaled = (solved(inputs.format(each), backend).upper for each in modes)
    for bound in (plain, *scaled):
        assert_agrees(bound, truth, 1e-8, widest)
    if backend == "importance":
        # In the plain form the modes are twins, which share one sample.
        assert [each.value for each in scaled] == pytest.approx([scaled[0].value] * 3, rel=1e-6)


@pytest.mark.parametrize(("backend", "widest"), [("auto", 0.03), ("subset", 0.25)])
def test_ten_parallel_bolts_in_kilonewtons_are_not_hidden_by_a_deflection_in_metres(
    backend, widest
):
    text = """
        bolt[1..10] ~ normal(mean=80 kN, sd=10 kN)
        sag ~ pbox(normal(mean=[0.019, 0.020] m, sd=0.005 m))
        limit g = series(parallel(bolt[i] - 75 kN for i in 1..10), 0.042 m - sag)
    """
    bolts = phi(-0.5) ** 10
    assert_bounds(solved(text, backend), either(bolts, phi(-4.6)), either(bolts, phi(-4.4)), widest)


def test_no_mode_of_many_is_dropped():
    # Each is a twelfth of the whole, and they share too many variables to condition on.
    text = """
        x[1..12], s[1..13] ~ normal(0, 1)
        limit g = series(10^i * (4.5 - x[i] - 0.1*sum(s)) for i in 1..12)
    """
    shared = 0.1 * math.sqrt(13)
    truth = over_a_normal(lambda s: either(*[phi(shared * s - 4.5)] * 12))
    assert_bounds(solved(text), truth, truth)


def test_k_of_n_independent_parts_keep_their_digits_in_a_far_tail():
    text = (
        "x[1..30] ~ pbox(normal(mean=[0, 1], sd=1))\nlimit g = at_least(4, 6 - x[i] for i in 1..30)"
    )
    lower, upper = stats.binom.sf(3, 30, [phi(-6), phi(-5)])
    assert_bounds(solved(text), lower, upper, widest=1e-4)


def test_a_shared_interval_ties_the_lower_event():
    result = solved("x, y ~ normal(2, 1)\nc ~ interval(-1, 1)\nlimit g = series(x - c, y + c)")
    # Some c is safe just if x > -1, y > -1 and x + y > 0.
    between = over_a_normal(lambda x: phi(-4 - x) - phi(-3), -3, -1)
    assert_bounds(result, either(phi(-3), phi(-3)) + between, either(phi(-1), phi(-1)))


def test_a_shared_interval_ties_the_upper_event_of_a_parallel_system():
    result = solved("x, y ~ normal(2, 1)\nc ~ interval(-1, 1)\nlimit g = parallel(x - c, y + c)")
    # Some c fails just if x <= 1, y <= 1 and x + y <= 0.
    upper = phi(-3) * phi(-1) + over_a_normal(lambda x: phi(-4 - x), -3, -1)
    assert_bounds(result, phi(-3) ** 2, upper)


@pytest.mark.parametrize("needed", [1, 3, 8])
def test_parts_that_share_a_load_are_combined_given_it(needed):
    result = solved(f"""
        load ~ pbox(normal(mean=[38, 42], sd=6))
        bolt[1..8] ~ normal(mean=80, sd=8)
        limit g = at_least({needed}, bolt[i] - load for i in 1..8)
    """)

    def truth(mean):
        return over_a_normal(lambda u: stats.binom.sf(needed - 1, 8, phi((mean + 6 * u - 80) / 8)))

    assert_bounds(result, truth(38), truth(42))
    assert "given" in " ".join(result.details["method"])


@pytest.mark.parametrize("needed", [1, 3, 8])
def test_parts_under_a_gaussian_copula_are_combined_given_its_common_factor(needed):
    result = solved(f"""
        x[1..8] ~ lognormal(log_mean=0, log_sd=1)
        copula gaussian(corr=0.36) on x
        limit g = at_least({needed}, exp(3.5) - x[i] for i in 1..8)
    """)
    truth = over_a_normal(lambda u: stats.binom.sf(needed - 1, 8, phi((0.6 * u - 3.5) / 0.8)))
    assert_bounds(result, truth, truth)
    assert "common factor" in " ".join(result.details["method"])


@pytest.mark.parametrize(
    "formula", ["if(v > 3, 3, 5) - x", "if(v <= 3, 5 - x, 5 - x - 2)", "5 - x - if(v > 3, 2, 0)"]
)
def test_an_if_on_a_wide_input_takes_the_harsh_branch_for_the_upper_bound(formula):
    result = solved(f"v ~ pbox(normal(mean=[0, 1], sd=1))\nx ~ normal(0, 1)\nlimit g = {formula}")
    lower, upper = (harsh * phi(-3) + (1 - harsh) * phi(-5) for harsh in (phi(-3), phi(-2)))
    assert_bounds(result, lower, upper)


def test_the_branches_of_an_if_on_a_wide_input_are_not_added():
    result = solved("c ~ interval(-1, 1)\nx, y ~ normal(0, 1)\nlimit g = if(c > 0, 1 - x, 1 - y)")
    assert_bounds(result, phi(-1) ** 2, either(phi(-1), phi(-1)))


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("1/abs(x) - 0.25", 2 * phi(-4)),
        ("1e6 - 1/abs(x)", math.erf(1e-6 / math.sqrt(2))),
        ("1000 - 1/abs(x - 4)", phi(-3.999) - phi(-4.001)),
    ],
)
def test_the_branches_of_abs_do_not_cross_a_pole(formula, truth):
    assert_bounds(solved(f"x ~ normal(0, 1)\nlimit g = {formula}"), truth, truth, widest=1e-4)


def test_evidence_is_enumerated_exactly():
    result = solved("""
        e[1..5] ~ evidence([0, 2]: 0.9, [1, 3]: 0.099, [4, 5]: 0.001)
        limit g = 30.5 - e[1]*e[2] - 2*e[3] - e[4]*e[5]
    """)
    masses, truths = np.array([0.9, 0.099, 0.001]), []
    picks = np.array(list(itertools.product(range(3), repeat=5))).T
    for ends in ([0, 1, 4], [2, 3, 5]):
        a, b, c, d, e = np.array(ends)[picks]
        truths.append(masses[picks].prod(axis=0) @ (a * b + 2 * c + d * e >= 30.5))
    for bound, truth in zip((result.lower, result.upper), truths, strict=True):
        assert bound.ci[0] <= truth <= bound.ci[1]
        assert bound.ci == pytest.approx((truth, truth), rel=1e-9, abs=0)
