import pytest

from support import EXAMPLES, example, run, strict_json


@pytest.mark.parametrize(
    ("arguments", "code", "outcome"),
    [
        (["--max-pf", "0.02"], 0, "met"),
        (["--min-beta", "2"], 0, "met"),
        (["--max-pf", "1e-5"], 3, "not_met"),
        (["--max-pf", "0.01278", "-b", "mc", "--samples", "1000"], 4, "needs_samples"),
        (["--max-pf", "1e-3"], 5, "needs_knowledge"),
    ],
)
def test_each_verdict_has_its_exit_code(arguments, code, outcome):
    done = run("solve", EXAMPLES / "toy_free.rel", "--seed", 1, "--json", *arguments)
    assert done.exit_code == code
    assert strict_json(done.stdout)["results"][0]["details"]["verdict"]["outcome"] == outcome


def test_seeing_no_failure_does_not_meet_a_requirement_below_the_samples_reach():
    verdict = example("edge_far_tail").solve("mc", samples=1000).verdict(max_pf=1e-6)
    assert (verdict.outcome, bool(verdict)) == ("needs_samples", False)


def test_relaxed_bounds_do_not_show_that_knowledge_is_lacking():
    model = example("parabola_parametric")
    assert model.solve(seed=1, relax=True).verdict(max_pf=0.5).outcome == "needs_samples"


def test_met_rests_on_the_outer_bound():
    model = example("parabola_parametric")
    found = model.solve("importance", seed=1)
    assert found.upper.ci[1] < 0.5 < found.upper.outer
    assert found.verdict(max_pf=0.5).outcome == "needs_samples"
    assert "not ruled out" in found.verdict(max_pf=0.5).reason
    assert model.solve("importance", seed=1, max_pf=0.5).verdict(max_pf=0.5)


def test_the_worst_of_several_limits_sets_the_exit_code(tmp_path):
    file = tmp_path / "two.rel"
    file.write_text("x ~ normal(0, 1)\nlimit a = 5 - x\nlimit b = 1 - x\n")
    done = run("solve", file, "--max-pf", "1e-3")
    assert done.exit_code == 3
    assert ": MET." in done.stdout
    assert run("solve", file, "--max-pf", "1e-3", "--min-beta", "3").exit_code == 2
    assert run("solve", file, "--max-pf", "2").exit_code == 2


def test_an_outcome_reads_as_its_documented_string():
    outcome = example("toy_free").solve("mc", samples=1000, seed=1).verdict(max_pf=0.5).outcome
    assert (outcome, str(outcome), repr(outcome)) == ("met", "met", "'met'")
