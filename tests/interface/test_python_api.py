import pickle
import re

import numpy as np
import pytest

import imprel
from support import ROOT, assert_agrees, example, phi, strict_json

WITH_DEFAULTS = "x ~ normal(0, 1)\nlimit g = 2 - x\nsolve qmc(seed=5, samples=4000, sequence=faure)"


def test_an_indented_string_is_a_model():
    model = imprel.parse("""
        x ~ pbox(normal(mean=[0, 1], sd=1))
        limit g = 3 - x
    """)
    result = model.solve(seed=np.int64(1))
    assert_agrees(result.upper, phi(-2))
    assert result.upper.beta == pytest.approx(2, abs=0.01)
    assert strict_json(result.to_json())["results"][0]["upper"]["ci"] == list(result.upper.ci)
    assert "reliability index" in str(result)
    assert "free p-box" in str(model)


def test_the_files_defaults_apply_and_the_callers_override_them():
    model = imprel.parse(WITH_DEFAULTS)
    default = model.solve()
    assert (default.backend, default.seed, default.calls) == ("qmc", 5, 4000)
    assert model.solve(samples=800, seed=6).calls == 800
    other = model.solve("mc")
    assert (other.backend, other.seed) == ("mc", 5)
    assert other.calls > 4000


@pytest.mark.parametrize(("right", "wrong"), [("qmc", "qmx"), ("faure", "fuare"), ("seed", "sede")])
def test_a_wrong_solve_statement_is_a_model_error(right, wrong):
    with pytest.raises(imprel.ModelError, match=f"(?s):3:.*did you mean `{right}`"):
        imprel.parse(WITH_DEFAULTS.replace(right, wrong))


def test_several_limits_need_a_name():
    model = imprel.parse("x ~ normal(0, 1)\nlimit a = 1 - x\nlimit b = 2 - x")
    with pytest.raises(imprel.UsageError, match="a, b"):
        model.solve()
    assert_agrees(model.solve(limit="b", seed=1).upper, phi(-2))
    assert example("portal_free").limits == ("frame",)


def test_set_takes_numbers_units_and_intervals_and_leaves_the_model_alone():
    model = imprel.parse("x ~ normal(0, 1) mm\ngap = 2 mm\nlimit g = gap - x")
    assert_agrees(model.solve(seed=1, set={"gap": "0.3 cm"}).upper, phi(-3))
    assert_agrees(model.solve(seed=1, set={"gap": (1, 4)}).lower, phi(-4))
    assert_agrees(model.solve(seed=1).upper, phi(-2))


def test_a_backend_that_cannot_answer_names_those_that_can():
    with pytest.raises(imprel.UsageError, match=r"does not answer `mean`; try `auto`, `mc`, `qmc`"):
        example("toy_free").mean("g", "subset")


def test_models_results_and_errors_can_be_pickled():
    model = example("tube")
    result = model.solve("mc", seed=1, samples=2000)
    assert pickle.loads(pickle.dumps(model)).solve("mc", seed=1, samples=2000).upper == result.upper
    assert pickle.loads(pickle.dumps(result)) == result
    with pytest.raises(imprel.ModelError) as caught:
        imprel.parse("limit g = y")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_warning_of_the_compiler_reaches_the_result():
    model = imprel.parse("c = [0, 1]\nx ~ pbox(normal(mean=c, sd=1))\nlimit g = 3 - x")
    assert model.solve(seed=1).warnings[0].startswith("line 2:")


@pytest.mark.parametrize(
    "name",
    ["Bound", "Model", "Result", "Verdict", "Distribution", "Sweep", "Comparison", "Sensitivity"],
)
def test_every_public_attribute_is_in_the_manual(name):
    page = (ROOT / "docs" / "python.md").read_text("utf-8")
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", page))))
    kind = getattr(imprel, name)
    attributes = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    assert {each for each in attributes if not each.startswith("_")} <= documented
    assert set(imprel.__all__) <= documented
