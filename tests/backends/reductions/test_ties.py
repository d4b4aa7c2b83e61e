"""Ties that carry probability are decided as exact decimal arithmetic would decide them."""

import itertools
import math
import operator
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import imprel
from support import EXAMPLES, assert_agrees, phi

COUNT = "n ~ evidence([3, 3]: 0.1, [0, 0]: 0.9)\n"
NORMAL = "x ~ normal(0, 1)\n"
THREE_OF_20 = math.comb(20, 3) * 0.05**3 * 0.95**17
OVER_3_OF_20 = sum(math.comb(20, k) * 0.05**k * 0.95 ** (20 - k) for k in range(4, 21))


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        (COUNT + "limit g = 0.9 - 0.3*n", 0.1),
        (COUNT + "limit g = 0.3 - 0.1*n", 0.1),
        (COUNT + "limit g = 3 - n", 0.1),
        (COUNT + "limit g = (1.1 - 1)*3 - 0.1*n", 0.1),
        (COUNT + NORMAL + "limit g = (0.9 - 0.3*n)*exp(x)", 0.1),
        (COUNT + NORMAL + "limit g = min(0.9 - 0.3*n, 1e-20*(2 - x))", 0.1 + 0.9 * phi(-2)),
        (COUNT + NORMAL + "limit g = if(0.3*n < 0.9, 9, 0) - x", 0.05),
        (COUNT + NORMAL + "limit g = if(0.1*n <= 0.3, 2, 0) - x", phi(-2)),
        (COUNT + "limit g = sign(0.9 - 0.3*n) - 0.5", 0.1),
        (COUNT + "limit g = -log((0.3*n + 1e-30)/0.9)", 0.1),
        (COUNT + "limit g = 1/(0.9 - 0.3*n)", 0.1),
        (NORMAL + "limit g = 0.9 - 0.3*min(x, 3)", phi(-3)),
        ("x ~ interval(1, 3)\nlimit g = 0.9 - 0.3*x", 1),
        ("c = [1, 3]\nlimit g = 0.9 - 0.3*c", 1),
        ("x ~ fuzzy(0, 1, 3, 3)\nlimit g = 0.9 - 0.3*x", 1),
        ("x ~ moments(mean=1, support=[0, 3])\nlimit g = 0.9 - 0.3*x", 1 / 3),
        ("n ~ evidence([3, 3]: 1e-8, [0, 0]: 1 - 1e-8)\nlimit g = 0.9 - 0.3*n", 1e-8),
        ("n ~ poisson(mean=2.5)\nlimit g = 9.3 - 0.3*n", stats.poisson.sf(30, 2.5)),
        (
            "rate ~ gamma(shape=2, scale=1)\nn ~ poisson(mean=rate)\nlimit g = 0.9 - 0.3*n",
            stats.nbinom.sf(2, 2, 0.5),
        ),
        (
            "on[1..20] ~ evidence(0: 0.95, 1: 0.05)\nlimit g = 0.9 - 0.3*sum(on[i] for i in 1..20)",
            OVER_3_OF_20 + THREE_OF_20,
        ),
        (COUNT + "a, b ~ bernoulli(p=0.5)\nlimit g = 1e15*(a - b) + 0.9 - 0.3*n", 0.25 + 0.5 * 0.1),
        # Ties among vast values that never occur must not move the likely ones.
        ("n, m ~ poisson(mean=2)\nlimit g = exp(n) - exp(m) + 0.5", stats.skellam.cdf(-1, 2, 2)),
    ],
)
@pytest.mark.parametrize("seed", [1, 2])
def test_a_tie_fails(text, exact, seed):
    result = imprel.parse(text).solve(seed=seed)
    assert result.converged
    assert_agrees(result.upper, exact, 1e-9, widest=0.05)


@pytest.mark.parametrize("backend", ["mc", "qmc", "subset", "importance", "certified"])
def test_every_backend_decides_a_tie_alike(backend):
    result = imprel.parse("n ~ binomial(n=8, p=0.2)\nlimit g = 0.9 - 0.3*n").solve(backend, seed=1)
    for bound in (result.lower, result.upper):
        assert_agrees(bound, stats.binom.sf(2, 8, 0.2), 1e-9, widest=0.05)


def test_a_gap_in_the_fourteenth_digit_is_no_tie():
    assert imprel.parse(COUNT + "limit g = 0.90000000000002 - 0.3*n").solve().upper.value == 0


def test_a_tie_among_too_many_atoms_to_follow_is_found():
    ends = [Fraction(f"{1 + math.sqrt(i) % 1:.6f}") for i in range(17, 35)]
    variables = "".join(f"x{i} ~ interval(0, {float(end)})\n" for i, end in enumerate(ends))
    terms = " + ".join(f"0.3*x{i}" for i in range(len(ends)))
    for gap, fails in ((0, 1), (Fraction(1, 10**7), 0)):
        threshold = float(Fraction(3, 10) * sum(ends) + gap)
        assert (
            imprel.parse(f"{variables}limit g = {threshold} - ({terms})").solve().upper.value
            == fails
        )


def test_a_tie_in_a_mean_or_an_observation_is_decided_alike():
    cost = COUNT + "cost = if(0.3*n < 0.9, 0, 100)"
    assert_agrees(imprel.parse(cost).mean("cost", seed=1).upper, 10, 1e-9, widest=0.05)
    observed = "n ~ binomial(n=8, p=0.4)\nobserve 0.1*n <= 0.3\nlimit g = 2.5 - n"
    chance = stats.binom.pmf(3, 8, 0.4) / stats.binom.cdf(3, 8, 0.4)
    assert_agrees(imprel.parse(observed).solve(seed=1).upper, chance, 1e-9, widest=0.05)


@pytest.mark.parametrize("backend", ["auto", "mc", "qmc", "subset", "certified"])
@pytest.mark.parametrize(
    ("formula", "value"), [("0.1*n", 0.3), ("0.1*n - 0.3", 0), ("-7*(0.4 - 0.1*n)", -0.7)]
)
def test_a_value_of_a_distribution_is_at_most_itself(backend, formula, value):
    model = imprel.parse(f"n ~ binomial(n=8, p=0.4)\nloss = {formula}")
    (level,) = model.cdf("loss", backend, at=value, quantiles=0.5, seed=1).levels
    assert level.value == value
    assert_agrees(level.cdf_lower, stats.binom.cdf(3, 8, 0.4), 1e-9, widest=0.05)
    assert_agrees(level.exceedance_upper, stats.binom.sf(3, 8, 0.4), 1e-9, widest=0.05)


@pytest.mark.parametrize("observation", ["", "z ~ normal(0, 1)\nobserve z < 1"])
def test_the_rows_that_are_chosen_for_a_distribution_hold_their_ties(observation):
    model = imprel.parse(f"n ~ binomial(n=8, p=0.4)\nloss = 0.1*n\n{observation}")
    rows = {each.value: each for each in model.cdf("loss", seed=1).levels}
    for count in (3, 6):
        truth = stats.binom.sf(count, 8, 0.4)
        assert_agrees(rows[count / 10].exceedance_upper, truth, 1e-9)


def test_a_tie_beside_a_black_box_is_decided_alike():
    text = f"{COUNT}{NORMAL}extern f(x)\nlimit g = min(f(x), 0.9 - 0.3*n)"
    result = imprel.parse(text, functions={"f": lambda x: 9 - x}).solve("mc", samples=2000, seed=1)
    assert_agrees(result.upper, 0.1)


def test_a_quantile_at_a_step_of_the_distribution_is_the_value_below_it():
    model = imprel.parse("n ~ discrete(1: 0.1, 2: 0.2, 3: 0.7)\nq = quantile(n, 0.3)")
    assert model.mean("q").upper.value == 2


def test_no_example_is_rewritten():
    for file in EXAMPLES.glob("*.rel"):
        recipe = imprel.load(file, trust=True)._recipe
        for name in recipe.limits if not recipe.ir.externs else ():
            problem = recipe.request("solve", name, "mc", {}).problem
            assert problem.quantity == recipe.limit(name), file


ATOMS = [Fraction(each) for each in ("-0.3", "0", "0.1", "0.7")]
OPERATORS = {
    "({} + {})": operator.add,
    "({} - {})": operator.sub,
    "({}*{})": operator.mul,
    "({}/0.3 - {})": lambda a, b: a / Fraction("0.3") - b,
    "min({}, {})": min,
    "max({}, {})": max,
    "abs({} - {})": lambda a, b: abs(a - b),
    "if({} < {}, 0.2, -1)": lambda a, b: Fraction("0.2") if a < b else Fraction(-1),
    "if({} <= {}, 0.2, -1)": lambda a, b: Fraction("0.2") if a <= b else Fraction(-1),
    "sign({} - {})": lambda a, b: Fraction((a > b) - (a < b)),
}


@st.composite
def decimal_formulas(draw):
    """The text of a formula of two inputs, and its exact value at each pair of their atoms."""
    pairs = list(itertools.product(ATOMS, repeat=2))
    known = [(name, [pair[at] for pair in pairs]) for at, name in enumerate("xy")]
    numbers = [(f"({x})", [Fraction(x)] * len(pairs)) for x in ("0.1", "0.3", "-0.7", "3", "1.1")]
    for form in draw(st.lists(st.sampled_from(list(OPERATORS)), min_size=1, max_size=4)):
        operands = draw(st.permutations([known[-1], draw(st.sampled_from(known + numbers))]))
        texts, values = zip(*operands, strict=True)
        known.append((form.format(*texts), list(map(OPERATORS[form], *values))))
    return known[-1]


@settings(max_examples=120)
@given(decimal_formulas(), st.data())
def test_random_formulas_of_decimals_fail_where_exact_arithmetic_says(formula, data):
    text, values = formula
    level = data.draw(st.sampled_from(values))
    law = ", ".join(f"{float(each)}: 0.25" for each in ATOMS)
    written = f"({level.numerator})/{level.denominator}"
    model = imprel.parse(f"x, y ~ discrete({law})\nlimit g = {text} - {written}")
    exact = sum(each <= level for each in values) / len(values)
    assert model.solve("importance").upper.value == pytest.approx(exact, rel=1e-6)
