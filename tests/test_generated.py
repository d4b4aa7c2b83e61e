"""The generated models of benchmarks/generated: imprel's answers, the references, the judge."""

import re
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pytest
from brute_force import FAMILIES, UNITS, sample
from scipy import integrate, special, stats

import imprel
from benchmarks import hard
from benchmarks.generated import domains, numerics, systems
from benchmarks.generated.cases import FIRST_LATER_SEED, PEAK_FEATURES, Case, generate
from benchmarks.generated.draft import VARIANTS
from benchmarks.generated.judge import Estimate, Outcome, differences, faults, judge
from benchmarks.generated.runner import HEADER, run, summary
from benchmarks.generated.truth import Truth

DRAWS = 10_000
TRUTH = Truth("solve", 1e-6, 1e-4)
NORMAL_TAIL = Case(
    1,
    None,
    ("tail",),
    "x ~ normal(0, 1)\nlimit g = 2 - x",
    Truth("solve", 0.02275, 0.02275),
)


@pytest.mark.slow
def test_the_first_generated_models_are_answered_rightly():
    outcomes = list(run(range(25)))

    def having(*names):
        return {
            (each.case.seed, each.case.variant): each.faults
            for each in outcomes
            if any(map(each.count, names))
        }

    assert having("wrong", "crossed", "raised", "differs") == {}
    # The benchmark's 95% and 93%, less the scatter of so small a sample.
    assert len(having("unconverged")) <= 0.1 * len(outcomes), having("unconverged")
    missed = sum(each.count("outside") for each in outcomes)
    assert missed <= 0.15 * 2 * len(outcomes), having("outside")


def can_be_sampled(case):
    """Whether interval arithmetic gives the exact bounds, and sampling a reliable error."""
    kinds = set(case.kinds)
    if (
        kinds & {"moments", "opposed_parts", "heavy_power"}
        or " = [" in case.text
        or "observe" in case.text
    ):
        return False
    if "parametric" in kinds and kinds & {"two_sided", "band", "radial", "island", "copula"}:
        return False
    return "resonance" not in kinds or "precise" in kinds


def sampling_errors(case, draws):
    """How many standard errors each reference is from a brute-force estimate."""
    truth, ends = case.truth, sample(case.text, draws, np.random.default_rng(case.seed))
    true = np.array([truth.lower, truth.upper])
    if truth.question == "mean":
        return (ends.mean(axis=1) - true) / (ends.std(axis=1) / np.sqrt(draws) + 0.01 * true[1])
    if truth.question == "quantile":
        counts, true = (ends <= true[:, None]).sum(axis=1), truth.argument
    elif truth.question == "exceedance":
        counts = (ends > truth.argument).sum(axis=1)
    else:
        counts = (ends[::-1] <= (truth.argument or 0)).sum(axis=1)
    return (counts - draws * true) / np.sqrt(draws * true * (1 - true) + 1)


def test_references_agree_with_brute_force_where_failure_is_common():
    cases = [generate(seed, VARIANTS[seed % 4], target=0.02) for seed in range(50)]
    # Inverting many gamma or Student laws would take most of the time.
    cases = [case for case in cases if not re.search(r"\.\.(\d{3}|[2-9]\d)\]", case.text)]
    cases = [case for case in cases if can_be_sampled(case)]
    errors = {case.seed: np.abs(sampling_errors(case, DRAWS)).max() for case in cases}
    assert len(errors) >= 20
    assert {seed: error for seed, error in errors.items() if not error < 4} == {}


def test_quadrature_finds_a_step_in_a_far_tail():
    found = numerics.expectation(lambda score: 1.0 * (score > 7.0123))
    assert found == pytest.approx(stats.norm.sf(7.0123), rel=1e-6, abs=0)


def test_quadrature_agrees_with_scipy_on_a_heavy_tail():
    def conditional(score):
        return special.ndtr(np.exp(score) - 300)

    step = np.log(300)
    expected, _ = integrate.quad(
        lambda z: conditional(z) * stats.norm.pdf(z), step - 0.1, 12, points=[step + 0.1], epsabs=0
    )
    assert numerics.expectation(conditional) == pytest.approx(expected, rel=1e-6, abs=0)


def test_extremes_are_polished_between_grid_points():
    assert numerics.least(lambda a: np.abs(a - 0.123456) - 2, 0, 1) == pytest.approx(-2, abs=1e-7)


def test_k_of_n_keeps_small_probabilities():
    expected = pytest.approx(stats.binom.sf(2, 7, 1e-6), rel=1e-9, abs=0)
    assert systems.at_least(3, [1e-6] * 7) == expected
    assert systems.at_least_alike(3, 7, 1e-6) == expected


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_compiles_and_keeps_the_truth(variant):
    changed = 0
    for seed in range(10):
        plain, varied = generate(seed), generate(seed, variant)
        imprel.parse(varied.text)
        changed += varied.text != plain.text
        upper = varied.truth.upper * plain.truth.size / varied.truth.size
        assert upper == pytest.approx(plain.truth.upper, rel=1e-12, abs=0)
    assert changed


@cache
def peak_case(seed, variant=None, target=None):
    return generate(seed, variant, target, peaks=True)


def test_models_with_peaks_compile_and_cover_every_feature_and_question():
    cases = [peak_case(seed) for seed in range(40)]
    for case in cases:
        imprel.parse(case.text)
        assert case.truth.lower < case.truth.upper
    questions = {"solve", "mean", "quantile", "cdf", "exceedance"}
    assert {kind for case in cases for kind in case.kinds} >= {*PEAK_FEATURES, *questions}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_with_peaks_compiles_and_keeps_the_truth(variant):
    pairs = [(peak_case(seed), peak_case(seed, variant)) for seed in range(4)]
    for plain, varied in pairs:
        imprel.parse(varied.text)
        upper = varied.truth.upper * plain.truth.size / varied.truth.size
        assert upper == pytest.approx(plain.truth.upper, rel=1e-12, abs=0)
    assert any(plain.text != varied.text for plain, varied in pairs)


def limit_by_numpy(text, parameters, draw):
    """The limit state of a model of precise laws. `draw` takes a law of SciPy's."""
    names = {"abs": np.abs, "exp": np.exp, "sqrt": np.sqrt, "interp": np.interp, "where": np.where}
    names["max"] = lambda *terms: reduce(np.maximum, terms)
    names["log"] = np.log
    names["series"] = lambda *parts: reduce(np.minimum, parts)
    for name, family in FAMILIES.items():
        names[name] = lambda family=family, **arguments: draw(family(**arguments))
    text = re.sub(r"([\d.]+(?:e[-+]\d+)?) \{(\w+)\}", lambda m: f"({m[1]}*{UNITS[m[2]]})", text)
    text = re.sub(r" \{(\w+)\}", lambda unit: f"*{UNITS[unit[1]]}", text)
    text = re.sub(r"if\((.*?) and (.*?),", r"where((\1) & (\2),", text)
    text = re.sub(r"(\w+) = \[.*?\]", r"\1 = parameters['\1']", text)
    names["parameters"] = parameters
    exec(text.replace("^", "**").replace(" ~ ", " = ").replace("limit ", ""), names)
    return names["g"]


def plain_peak_failures():
    cases = [peak_case(seed, target=0.02) for seed in range(40)]
    cases = [case for case in cases if {"solve", "precise"} <= set(case.kinds)]
    return [case for case in cases if not re.search("observe|copula|max_of", case.text)]


def test_references_with_defined_agree_with_numpy():
    cases = [generate(FIRST_LATER_SEED + step, target=0.02) for step in range(120)]
    assert {kind for case in cases for kind in case.kinds} >= set(domains.RESPONSES)
    plain = [x for x in cases if "precise" in x.kinds and "limit g = if(defined" in x.text]
    assert len(plain) >= 10
    for case in plain:
        text = re.sub(r"if\(defined\((\w+)\)", r"where(\1 == \1", case.text)
        random = np.random.default_rng(case.seed)
        with np.errstate(invalid="ignore"):
            limit = limit_by_numpy(text, {}, lambda law, r=random: law.rvs(5 * DRAWS, r))
        expected = len(limit) * case.truth.upper
        assert abs((limit <= 0).sum() - expected) < 4 * np.sqrt(expected + 1), case.seed


@pytest.mark.slow
def test_generated_models_with_defined_are_answered_rightly():
    outcomes = list(run(range(FIRST_LATER_SEED, FIRST_LATER_SEED + 10)))
    serious = ("wrong", "crossed", "raised", "differs")
    assert [each.faults for each in outcomes if any(map(each.count, serious))] == []


def test_references_with_peaks_agree_with_numpy_at_their_extremes():
    cases, random = plain_peak_failures(), np.random.default_rng(1)
    assert len(cases) >= 4
    for case in cases:
        truth = case.truth
        for true, at in zip((truth.lower, truth.upper), truth.attained_at, strict=True):
            limit = limit_by_numpy(case.text, at, lambda law: law.rvs(5 * DRAWS, random))
            expected = len(limit) * true
            assert abs((limit <= 0).sum() - expected) < 4 * np.sqrt(expected + 1), case.seed


def test_no_value_of_a_parameter_passes_the_peak_of_a_reference():
    cases = [case for case in plain_peak_failures() if "_scatter" not in " ".join(case.kinds)]
    assert len(cases) >= 2

    def limit(case, at):
        return limit_by_numpy(case.text, at, lambda law: law.ppf(0.99))

    for case in cases:
        top = case.truth.attained_at[1]
        for name, low, high in re.findall(r"(\w+) = \[(.*), (.*)\]", case.text):
            scan = limit(case, top | {name: np.linspace(float(low), float(high), 10_001)})
            assert scan.min() >= limit(case, top) - 1e-7 * np.abs(scan).max(), (case.seed, name)


def around(value, width=0.02, outer=None):
    return Estimate(value, value * (1 - width), value * (1 + width), outer)


@pytest.mark.parametrize(
    ("estimates", "converged", "expected"),
    [
        ([around(1.01e-6), around(0.99e-4)], True, []),
        ([around(1e-6), around(1.05e-4)], True, ["outside"]),
        ([around(1e-6), around(0.85e-4)], True, ["wrong", "outside"]),
        ([Estimate(0, 0, 1e-5), around(1e-4)], True, ["wrong"]),
        ([Estimate(0, 0, 1e-5), around(1e-4)], False, ["unconverged"]),
        ([around(1e-6), around(np.nan)], True, ["wrong", "outside"]),
        ([around(2e-4, 1), around(1e-4)], False, ["unconverged", "crossed"]),
        ([around(1e-6, outer=-np.inf), around(1e-4, outer=1e-4)], True, []),
        ([around(1e-6, outer=1.01e-6), around(1e-4, outer=np.inf)], True, ["beyond"]),
        ([around(1e-6, outer=np.nan), around(1e-4, outer=0.99e-4)], True, ["beyond"] * 2),
    ],
)
def test_the_judge_names_each_fault(estimates, converged, expected):
    assert [name for name, _ in faults(TRUTH, estimates, converged)] == expected


def test_the_summary_counts_wrong_answers_and_errors():
    right = judge(NORMAL_TAIL)
    wrong = judge(replace(NORMAL_TAIL, truth=Truth("solve", 0.03, 0.03)))
    raised = judge(replace(NORMAL_TAIL, text="limit g = nothing"))
    assert [each.count("wrong") for each in (right, wrong, raised)] == [0, 2, 0]
    total = dict(zip(HEADER, summary([right, wrong, raised]).rows[0], strict=True))
    assert total["Converged"] == "66.7%"
    assert total["Bounds off by over 10%"] == "2"
    assert total["Raised"] == "1"


def test_a_requirement_below_the_true_bound_must_not_be_met():
    right = judge(replace(NORMAL_TAIL, peaks=True))
    missed = judge(replace(NORMAL_TAIL, truth=Truth("solve", 0.02275, 0.2), peaks=True))
    assert [each.count("met") for each in (right, missed)] == [0, 1]
    table = summary([right, missed])
    total = dict(zip(table.header, table.rows[0], strict=True))
    assert total["Wrongly met"] == "1"


def test_variants_are_compared_in_one_unit():
    def outcome(size, value):
        case = replace(NORMAL_TAIL, truth=Truth("mean", size, size, size=size))
        return Outcome(case, 0, True, [around(value)] * 2)

    assert not list(differences(outcome(1, 1), outcome(1000, 1030)))
    assert len(list(differences(outcome(1, 1), outcome(1000, 1200)))) == 2


def test_a_hard_case_is_missed_when_its_reference_is_not_met():
    case = {"group": "wrong", "model": NORMAL_TAIL.text, "question": "solve", "lower": None}
    assert not hard.judged(case | {"upper": 0.02275})[1]
    assert hard.judged(case | {"upper": 0.025})[1]
    assert hard.judged(case | {"upper": 0.025, "coverage_only": True})[1]
