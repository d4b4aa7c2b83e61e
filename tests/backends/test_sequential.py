"""Computing until a requirement can be decided."""

import math
from collections import Counter

import pytest

import imprel
from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.problem import Side
from imprel.backends.core.settings import Settings
from imprel.backends.core.streams import Stream
from imprel.backends.numerics.intervals import binomial_interval
from imprel.backends.sequential import until_decided
from support import example, phi, run, strict_json

MODEL = imprel.parse("c = 2\nx ~ normal(0, 1)\nlimit g = c - x")
TRUTH = phi(-2)


def findings(estimate):
    return BoundFindings(problem=None, estimates=dict.fromkeys(Side, estimate))


def binomial_look(job):
    """Monte Carlo on a probability of 1e-3, with the count drawn in one step."""
    size = int(min(job.settings.samples, job.budget.room))
    hits = job.stream.generator().binomial(size, 1e-3)
    job.budget.charge(size)
    ci, stop = binomial_interval(hits, size), None if size == job.settings.samples else Stop.CALLS
    return findings(Estimate(hits / size, ci, math.sqrt(hits) / size, "", stop))


@pytest.mark.slow
def test_repeated_looks_err_no_more_often_than_one_at_a_requirement_equal_to_the_truth():
    outcomes, looks, runs = Counter(), 0, 3000
    for seed in range(runs):
        job = Job(Settings(seed), Budget(1e12), Stream(seed))
        found = until_decided(binomial_look, job, 1e-3, counting=True)
        low, high = found.estimates[Side.UPPER].ci
        outcomes.update(met=high <= 1e-3, not_met=low > 1e-3)
        looks += found.figures[0].looks
    assert looks > 6 * runs
    assert 0 < outcomes["met"] <= 0.025 * runs
    assert 0 < outcomes["not_met"] <= 0.025 * runs


@pytest.mark.parametrize(
    ("estimate", "most_looks"),
    [
        (Estimate(0.1, (0.1, 0.1), 0, "", sampled=False), 1),
        (Estimate(0.1, (0.1 - 1e-16, 0.1 + 1e-16), 0, "", sampled=False), 1),
        (Estimate(0.09, (0.09, 0.11), 0, "", sampled=False), 2),
        (Estimate(0.09, (0.08, 0.11), 1e-4, ""), 2),
    ],
)
def test_an_interval_that_cannot_shrink_ends_the_looks(estimate, most_looks):
    job = Job(Settings(1), Budget(), Stream(1))
    found = until_decided(lambda _: findings(estimate), job, 0.1, counting=False)
    assert found.figures[0].looks <= most_looks


def test_a_distant_requirement_is_decided_at_once():
    result = MODEL.solve("mc", seed=1, max_pf=0.2)
    assert (result.details["verdict"]["outcome"], result.converged) == ("met", True)
    assert (result.details["looks"], result.details["decided"]) == (1, True)
    assert "as soon as the requirement could be decided" in " ".join(str(result).split())
    assert result.calls < MODEL.solve("mc", seed=1).calls / 20


def test_counting_need_not_see_a_failure_to_decide():
    result = MODEL.solve("mc", seed=1, min_beta=3, set={"c": 7})
    assert result.verdict(min_beta=3)
    assert result.calls < 20_000


@pytest.mark.parametrize("backend", ["auto", "mc", "qmc", "importance"])
@pytest.mark.parametrize(("factor", "outcome"), [(1.01, "met"), (0.99, "not_met")])
def test_a_close_requirement_takes_it_past_the_default_precision(backend, factor, outcome):
    result = MODEL.solve(backend, seed=1, max_pf=factor * TRUTH)
    assert result.verdict(max_pf=factor * TRUTH).outcome == outcome


def test_the_looks_share_one_budget():
    result = MODEL.solve("mc", seed=1, max_pf=TRUTH, max_calls=300_000)
    assert result.calls <= 300_000
    assert (result.details["verdict"]["outcome"], result.converged) == ("needs_samples", False)
    assert result.upper.ci[1] - result.upper.ci[0] < 0.2 * TRUTH


def test_an_explicit_precision_is_met_and_a_sample_size_is_one_look():
    result = MODEL.solve("mc", seed=1, max_pf=0.5, precision=0.02)
    assert result.details["upper"]["standard_error"] <= 0.02 * result.upper.value
    fixed = MODEL.solve("mc", seed=1, max_pf=TRUTH, samples=5000)
    assert fixed.upper == MODEL.solve("mc", seed=1, samples=5000).upper


def test_runs_are_not_repeated():
    options = {"seed": 1, "black_box": True, "max_calls": 2000}
    assert MODEL.solve("mc", max_pf=TRUTH, **options).upper == MODEL.solve("mc", **options).upper


def test_a_requirement_between_the_bounds_stops_the_looks():
    details = example("toy_free").solve(seed=1, max_pf=1e-3).details
    assert (details["verdict"]["outcome"], details["looks"]) == ("needs_knowledge", 1)


def test_each_value_of_a_sweep_is_decided(tmp_path):
    file = tmp_path / "model.rel"
    file.write_text("c = 2\nx ~ normal(0, 1)\nlimit g = c - x\n")
    arguments = ["--sweep", "c=1,2", "--max-pf", 1.01 * TRUTH, "-b", "mc", "--seed", 1, "--json"]
    done = run("solve", file, *arguments)
    outcomes = [x["details"]["verdict"]["outcome"] for x in strict_json(done.stdout)["results"]]
    assert (outcomes, done.exit_code) == (["not_met", "met"], 3)
    assert MODEL.sweep("c", [4], max_pf=0.1)[0].details["decided"]
    with pytest.raises(imprel.UsageError, match="not on a mean"):
        MODEL.sweep("c", [4], mean="x", max_pf=0.1)
