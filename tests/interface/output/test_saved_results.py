"""Saved results load again, whole. The samples are what each format version wrote."""

import json
import math
from pathlib import Path

import pytest

import imprel

SAMPLES = Path(__file__).parent / "results_format_1"
KINDS = {
    "solve": imprel.Result,
    "mean": imprel.Result,
    "cdf": imprel.Distribution,
    "sweep": imprel.Sweep,
    "compare": imprel.Comparison,
    "sensitivity": imprel.Sensitivity,
}
MODEL = "x ~ normal(mean=[0, 1], sd=1) kN\nc = 3 kN\nroot = sqrt(x / 1 kN)\nlimit g = c - x"


def answers():
    model = imprel.parse(MODEL)
    return {
        "solve": model.solve(seed=1),
        "mean": model.mean("root", seed=1),
        "cdf": model.cdf("x", "mc", seed=1, at=2, quantiles=[0.5, 1e-9]),
        "sweep": model.sweep("c", [2, "3000 N"], seed=1),
        "compare": model.compare(["importance", "lp"], seed=1, repeat=2),
        "sensitivity": model.sensitivity(seed=1),
    }


def test_every_kind_of_answer_comes_back_equal(tmp_path):
    for name, answer in answers().items():
        (tmp_path / name).write_text(answer.to_json())
        assert imprel.load_results(tmp_path / name) == [answer]
        assert imprel.load_results(tmp_path / name)[0].to_json() == answer.to_json()


def without_outer(text):
    """The samples were stored before bounds had it."""
    return json.loads(text, object_hook=lambda x: {k: v for k, v in x.items() if k != "outer"})


@pytest.mark.parametrize("proved", [True, False])
def test_a_result_stored_without_an_outer_bound_has_one_only_if_it_was_proved(tmp_path, proved):
    document = json.loads((SAMPLES / "solve.json").read_text())
    document["results"][0]["proved"] = proved
    (tmp_path / "saved").write_text(json.dumps(document))
    (found,) = imprel.load_results(tmp_path / "saved")
    assert found.upper.outer == (found.upper.ci[1] if proved else 1)
    assert found.lower.outer == (found.lower.ci[0] if proved else 0)
    assert bool(found.verdict(max_pf=0.5)) == proved


@pytest.mark.parametrize("name", KINDS)
def test_format_1_opens_whole(name):
    file = SAMPLES / f"{name}.json"
    (answer,) = imprel.load_results(file)
    assert type(answer) is KINDS[name]
    assert without_outer(answer.to_json()) == json.loads(file.read_text())
    assert str(answer)


def test_an_infinite_bound_keeps_its_sign():
    (mean,) = imprel.load_results(SAMPLES / "mean.json")
    assert (mean.lower.value, mean.upper.value) == (-math.inf, math.inf)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_redirected_by_windows_opens(tmp_path, encoding):
    (tmp_path / "saved").write_text((SAMPLES / "solve.json").read_text(), encoding, newline="\r\n")
    assert imprel.load_results(tmp_path / "saved") == imprel.load_results(SAMPLES / "solve.json")


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"format": 1', '"format": 2', "needs a newer imprel"),
        ('"format": 1', '"formal": 1', "no format number"),
        ('"upper": {', '"uper": {', "the key 'upper' is missing"),
        ('"proved": true', '"proved": "no"', "`proved` cannot be 'no'"),
        ('"results": [', '"results": ', "is not JSON"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, right, wrong, message):
    (tmp_path / "saved").write_text((SAMPLES / "solve.json").read_text().replace(right, wrong))
    with pytest.raises(imprel.UsageError, match=message):
        imprel.load_results(tmp_path / "saved")


def test_details_that_a_later_release_added_are_kept(tmp_path):
    document = json.loads((SAMPLES / "sweep.json").read_text())
    for each in document["results"]:
        each["details"]["later"] = {"key": [1, 2]}
        each["details"]["sweep"]["later"] = True
    (tmp_path / "saved").write_text(json.dumps(document))
    (sweep,) = imprel.load_results(tmp_path / "saved")
    assert without_outer(sweep.to_json()) == document
    assert str(sweep) == str(imprel.load_results(SAMPLES / "sweep.json")[0])
