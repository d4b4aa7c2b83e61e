"""Bounds beside poles and edges of domains, and the referee that keeps out a wrong claim."""

import itertools
import re

import numpy as np
import pytest
from scipy import integrate, special, stats

import imprel
from benchmarks.differential.judge import judge
from benchmarks.differential.reference import draft_of
from benchmarks.differential.runner import OTHERS
from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.solving import Solver
from imprel.backends.structure.domain import Domain
from imprel.backends.structure.systems import Logic
from imprel.compiler.expressions import referee, rewriting, structure
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws import FamilyLaw
from support import assert_agrees, phi

LOG_SD = np.sqrt(np.log(1.01))
AREA = stats.lognorm(LOG_SD, scale=10 / np.sqrt(1.01))
X = "x ~ normal(0, 1)\n"


def mean_over_area(function):
    return integrate.quad(lambda a: AREA.pdf(a) * function(a), 2, 30, epsabs=0, points=[6, 10])[0]


BELOW_THE_LINE = "A ~ lognormal(mean=10, cov=0.1)\nfy ~ normal(6, 1)\nlimit g = fy - 30/abs(A)"
ITS_PROBABILITY = mean_over_area(lambda area: phi(30 / area - 6))


@pytest.mark.parametrize(
    ("text", "lower", "upper"),
    [
        (BELOW_THE_LINE, ITS_PROBABILITY, ITS_PROBABILITY),
        (
            "R ~ lognormal(mean=10, cov=0.1)\nS ~ normal(6, 0.5)\nlimit g = R/abs(S) - 1",
            *[mean_over_area(lambda strength: phi((6 - strength) / 0.5))] * 2,
        ),
        ("x ~ uniform(1, 2)\nlimit g = 1/max(x, -1) - 0.6", 1 / 3, 1 / 3),
        ("x ~ uniform(1, 2)\nlimit g = 1/max(x, 0) - 0.6", 1 / 3, 1 / 3),
        ("x ~ uniform(1, 2)\nw ~ interval(1, 2)\nlimit g = 1.5 - x/if(w >= 1, w, -1)", 0, 0.5),
        # A branch must not be taken where it has no value, and its condition does not hold.
        (X + "limit g = 1.5 - sqrt(if(x > 0, x, 0))", phi(-2.25), phi(-2.25)),
        (X + "limit g = if(x > 0, 2, 3) - if(x > 0, sqrt(x), 0)", phi(-4), phi(-4)),
        # A divisor that stays at zero is undefined with some probability.
        (X + "limit g = 1/max(x + 2, 0) - 0.2", phi(-3), phi(-3) + phi(-2)),
        (X + "limit g = if(x > 2, 1/(x - x), 3 + x)", phi(-3), phi(-3) + phi(-2)),
        (
            X + "n ~ binomial(n=1, p=0.9)\nlimit g = 3.1 - atan2(n, -1/(20 + x))/(1 rad)",
            0.1,
            0.1,
        ),
        # A factor that is never positive, and is zero with some probability.
        (
            "n ~ binomial(n=1, p=0.5)\ny ~ lognormal(median=1, log_sd=1)\nu ~ uniform(1, 2)\n"
            "limit g = 1 + y*tanh(-100*n*u)",
            0.25,
            0.25,
        ),
        # A negative base has whole powers.
        (X + "y ~ uniform(-2, -1)\nlimit g = y^if(x < 2, 2, x) + 1e-9*x", 0, phi(-2)),
        (X + "n ~ binomial(n=1, p=0.1)\nlimit g = x*0 + (-2)^n", 0.1, 0.1),
        ("x ~ beta(a=1000, b=9090)\nlimit g = 0.11 - x", *[special.betaincc(1000, 9090, 0.11)] * 2),
    ],
)
@pytest.mark.parametrize("backend", ["auto", "importance", "certified"])
def test_a_bound_beside_a_pole_or_the_edge_of_a_domain(text, lower, upper, backend):
    result = imprel.parse(text).solve(backend, seed=1, max_calls=300_000)
    assert result.converged or backend == "certified"
    for bound, truth in ((result.lower, lower), (result.upper, upper)):
        if result.details.get("guaranteed"):
            assert bound.ci[0] <= truth <= bound.ci[1]
        elif truth:
            assert_agrees(bound, truth, 1e-6, widest=0.05)
        else:
            assert bound.value == 0


def test_an_observed_condition_steps_round_a_side_that_is_undefined():
    result = imprel.parse(X + "observe x < 0 or log(x) < 0\nlimit g = x + 2").solve(seed=1)
    for bound in (result.lower, result.upper):
        assert_agrees(bound, phi(-2) / phi(1), 1e-9, widest=0.05)


def split_across_a_pole(monkeypatch):
    monkeypatch.setattr(Logic, "_moves_alike", lambda *_: True)


def turn_directions_round(monkeypatch):
    def turned(*arguments):
        return [way and -way for way in structure.directions(*arguments)]

    monkeypatch.setattr(referee, "_known_directions", turned)


def turn_shifts_round(monkeypatch):
    shifts = FamilyLaw.shifts
    monkeypatch.setattr(FamilyLaw, "shifts", lambda *x: tuple(y and -y for y in shifts(*x)))


def rewrite_wrongly(monkeypatch):
    built = rewriting._built

    def halved(builder, *arguments):
        return builder.apply(Op.MULTIPLY, built(builder, *arguments), builder.constant(0.5))

    monkeypatch.setattr(rewriting, "_built", halved)


def drop_sizes(monkeypatch):
    monkeypatch.setattr(Algebra, "_size", lambda _, x: x)


def solve_wrongly(monkeypatch):
    failure = Solver.failure

    def shifted(solver, margin):
        return failure(solver, solver._algebra.sum([(margin, 1)], 1))

    monkeypatch.setattr(Solver, "failure", shifted)


def overlook_poles(monkeypatch):
    monkeypatch.setattr(Domain, "_may_vanish", lambda *_: False)


@pytest.mark.parametrize(
    ("fault", "claim", "text", "upper"),
    [
        (split_across_a_pole, referee.SPLIT, BELOW_THE_LINE, ITS_PROBABILITY),
        (turn_directions_round, referee.DIRECTION, X + "c = [2, 3]\nlimit g = c - x", phi(-2)),
        (
            turn_shifts_round,
            referee.DIRECTION,
            "x ~ normal(mean=[0, 1], sd=1)\nlimit g = 3 - x",
            phi(-2),
        ),
        (
            rewrite_wrongly,
            referee.REWRITING,
            X + "c ~ interval(0, 1)\nlimit g = 3 - x - 4*c*(1 - c)",
            phi(-2),
        ),
        (
            drop_sizes,
            referee.REWRITING,
            X + "limit g = 1/(1 + abs(x))^2 - 1/9 + 0*sin(abs(x))",
            2 * phi(-2),
        ),
        (solve_wrongly, referee.REWRITING, X + "limit g = 2 - x", phi(-2)),
        (overlook_poles, referee.DOMAIN, X + "limit g = 1/max(x + 2, 0) - 0.2", phi(-3) + phi(-2)),
    ],
)
def test_a_wrong_claim_is_done_without_and_the_result_says_so(
    fault, claim, text, upper, monkeypatch, refuted
):
    fault(monkeypatch)
    # An enclosure would answer before the range of any box is wanted.
    result = imprel.parse(text).solve("qmc" if fault is rewrite_wrongly else "auto", seed=1)
    assert_agrees(result.upper, upper, 1e-6, widest=0.05)
    assert any(each.startswith(f"{claim} disagreed") for each in result.warnings)
    assert claim in refuted
    refuted.clear()


def has_a_choice_in_a_divisor(formula):
    is_quotient = "{}/({})" in getattr(formula.head, "template", "")
    own = is_quotient and re.match(r"abs|min|max|if|at_least", str(formula.arguments[1]))
    return own or any(map(has_a_choice_in_a_divisor, formula.arguments))


@pytest.mark.parametrize("is_wanted", [bool, has_a_choice_in_a_divisor])
def test_random_formulas_agree_with_plain_numpy(is_wanted):
    seeds = (seed for seed in itertools.count() if is_wanted(draft_of(seed).formula))
    outcomes = [judge(seed, max_calls=50_000) for seed in itertools.islice(seeds, 25)]
    assert not [(each.seed, each.faults) for each in outcomes if each.faults]
    assert sum(each.converged for each in outcomes) > len(outcomes) / 2


@pytest.mark.parametrize("backend", sorted(set(OTHERS) - {"kriging", "ipm"}))
@pytest.mark.slow
def test_each_backend_agrees_with_plain_numpy_on_random_formulas(backend):
    outcomes = [judge(seed, backend, max_calls=200_000) for seed in range(200, 230)]
    assert not [(each.seed, each.faults) for each in outcomes if each.faults]
    assert any(each.converged for each in outcomes)
