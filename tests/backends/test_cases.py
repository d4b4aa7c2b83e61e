"""Every sampling backend passes the same reference cases, as far as its reach goes."""

import pytest
from hard_models import HARD

import imprel
from support import EXAMPLES, EXPECTED, assert_agrees, assert_matches_case, example

PATTERNS = ("*_free", "*_parametric", "edge_*", "tube", "beam", "oscillator_ipm")
CASES = sorted(path.stem for each in PATTERNS for path in EXAMPLES.glob(f"{each}.rel"))
SAMPLES = 200_000


@pytest.mark.parametrize("name", CASES)
def test_the_default_reaches_one_percent(name):
    result = example(name).solve(seed=1)
    assert result.converged
    assert not result.relaxed
    assert_matches_case(result, name, widest=0.03)


@pytest.mark.parametrize("backend", ["mc", "qmc"])
@pytest.mark.parametrize("name", CASES)
def test_counting(name, backend):
    result = example(name).solve(backend, seed=1, samples=SAMPLES)
    for side in ("lower", "upper"):
        truth, bound = EXPECTED[name][side], getattr(result, side)
        if truth * SAMPLES >= 30:
            assert_matches_case(result, name, [side], widest=0.5)
        else:
            assert bound.ci[0] / 2 <= truth < 2 * bound.ci[1] < 1e-3


@pytest.mark.parametrize("name", CASES)
def test_subset(name):
    result = example(name).solve("subset", seed=1, samples=10_000)
    assert result.converged
    assert_matches_case(result, name, widest=0.5)


@pytest.mark.parametrize("name", CASES)
def test_importance(name):
    result = example(name).solve("importance", seed=2)
    assert result.converged
    assert_matches_case(result, name, widest=0.03)


@pytest.mark.parametrize("name", HARD)
def test_hard_models(name):
    text, lower, upper = HARD[name]
    result = imprel.parse(text).solve(seed=1)
    assert result.converged
    if lower:
        assert_agrees(result.lower, lower, widest=0.06)
    else:
        assert result.lower.value < 1e-15
    assert_agrees(result.upper, upper, widest=0.06)
