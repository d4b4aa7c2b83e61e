"""How `auto` uses enclosures: as the answer, as a cross-check, and to find a missed region."""

from dataclasses import replace

import pytest

import imprel
from imprel.backends import auto
from imprel.backends.questions import checked
from support import assert_matches_case, example, phi

SIMPLE = "x ~ pbox(normal(mean=[0, 1], sd=1))\nlimit g = 5 - x"


@pytest.fixture
def blind_sampler(monkeypatch):
    """It reports a fiftieth of each bound with a small error, as one that missed a mode does."""
    sample = auto.SAMPLED.methods["solve"]

    def blind(problem, job):
        found = sample(problem, job)
        small = {
            side: replace(each, value=each.value / 50, ci=(each.ci[0] / 50, each.ci[1] / 50))
            for side, each in found.estimates.items()
        }
        return replace(found, estimates=small)

    monkeypatch.setitem(auto.SAMPLED.methods, "solve", blind)


def test_a_quick_enclosure_is_the_answer():
    result = imprel.parse(SIMPLE).solve(seed=1)
    assert (result.backend, result.details["guaranteed"]) == ("certified", True)
    assert result.upper.ci[0] <= phi(-4) <= result.upper.ci[1] <= 1.02 * result.upper.ci[0]


def test_a_sample_size_asks_for_sampling():
    result = imprel.parse(SIMPLE).solve(seed=1, samples=10_000)
    assert result.backend == "auto"
    assert "guaranteed" not in result.details


def test_a_slow_enclosure_only_checks_the_samples():
    result = example("truss_free").solve(seed=1)
    assert result.backend == "auto"
    assert any("Checked against an enclosure" in each for each in result.details["method"])
    assert_matches_case(result, "truss_free", widest=0.03)


def test_an_estimate_outside_the_enclosure_is_replaced_by_it(blind_sampler):
    result = example("truss_free").solve(seed=1, precision=0.02)
    assert "outside its enclosure" in " ".join(result.details["method"])
    assert result.converged
    assert_matches_case(result, "truss_free", widest=0.05)


def test_a_missed_region_leaves_the_enclosure_however_wide(blind_sampler, monkeypatch):
    monkeypatch.setattr(checked, "_FIRST_TRY", 0)
    monkeypatch.setattr(checked, "_SHARE", 100)
    monkeypatch.setattr(checked, "_RESCUE", 0)
    text = "x[1..6] ~ lognormal(median=1, log_sd=0.1)\nlimit g = 7.2 - "
    text += " - ".join(f"x[{at + 1}]*x[{(at + 1) % 6 + 1}]^2" for at in range(6))
    result = imprel.parse(text).solve(seed=1, max_calls=400_000)
    truth = imprel.parse(text).solve("qmc", seed=2, samples=2**20).upper.value
    assert not result.converged
    assert result.upper.ci[0] < truth < result.upper.ci[1]
