import math

import pytest

import imprel
from support import EXAMPLES, phi, run, strict_json

LINEAR = """
r ~ pbox(normal(mean=[9.5, 10.5], sd=1))
s ~ normal(mean=[4.8, 5.2], sd=1)
wear ~ interval(0, 0.2)
gap ~ fuzzy(-0.3, 0, 0.3)
unused = [1, 2]
limit g = r - s - wear
"""


def gap(half_width):
    return phi((half_width - 4.9) / math.sqrt(2)) - phi((-half_width - 4.9) / math.sqrt(2))


def test_sensitivity_matches_the_closed_form():
    study = imprel.parse(LINEAR).sensitivity(seed=1)
    assert [each.name for each in study] == ["r", "s.mean", "wear"]
    for name, own in (("r", 0.5), ("s.mean", 0.2), ("wear", 0.1)):
        low, high = study[name].ci
        assert abs(study[name].narrowing - (1 - gap(0.8 - own) / gap(0.8))) <= high - low < 0.02


@pytest.mark.parametrize(
    ("law", "pinched"),
    [
        ("fuzzy(0, 1, 3)", phi(-2)),
        ("evidence([0, 1]: 0.5, [1, 3]: 0.5)", (phi(-2.5) + phi(-1)) / 2),
        ("normal(mean=[0, 2], sd=[0.5, 1.5])", phi(-math.sqrt(2))),
        ("moments(mean=1, sd=1)", phi(-math.sqrt(2))),
    ],
)
def test_each_kind_is_pinched_to_its_centre(law, pinched):
    model = imprel.parse(f"x ~ {law}\nr ~ normal(3, 1)\nlimit g = r - x")
    effect = model.sensitivity(seed=1)["x"]
    assert effect.result.upper.value == pytest.approx(pinched, rel=0.04)
    assert effect.narrowing == pytest.approx(1)


@pytest.mark.slow
def test_a_black_box_is_pinched_too():
    study = imprel.parse(LINEAR).sensitivity(seed=1, black_box=True, max_calls=40)
    assert study.baseline.backend == "kriging"
    assert [each.name for each in study] == ["r", "s.mean", "wear"]
    assert study["r"].ci[0] <= 1 - gap(0.3) / gap(0.8) <= study["r"].ci[1]


def test_a_gap_that_is_only_noise_is_not_ranked():
    study = imprel.parse("x ~ normal(0, 1)\nc = [0, 5]\nlimit g = 3 - x + c - c").sensitivity(
        seed=1
    )
    assert (study.effects, len(study.warnings)) == ((), 1)


def test_a_precise_model_has_nothing_to_pinch():
    with pytest.raises(imprel.UsageError, match="already known exactly"):
        imprel.parse("x ~ normal(0, 1)\nlimit g = 2 - x").sensitivity()


def test_sensitivity_on_the_command_line():
    done = run("sensitivity", EXAMPLES / "toy_free.rel", "--json", "--seed", 1)
    effects = strict_json(done.stdout)["sensitivities"][0]["effects"]
    assert sorted(each["name"] for each in effects) == ["x1", "x2"]
    assert effects[0]["narrowing"] >= effects[1]["narrowing"] > 0
