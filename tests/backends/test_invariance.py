"""An answer must not change with what has no bearing on it, in any question or backend.

Each subject has a positive `load`, and fails where that reaches its capacity. A new feature joins
this file as a subject, or as a change that means nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pytest

import imprel
from imprel.backends.registry import BACKENDS, find_backend
from support import assert_agrees, phi

PRECISION = 0.03


@dataclass(frozen=True)
class Subject:
    declarations: str
    load: str
    capacity: float
    backends: tuple[str, ...]
    # Its upper probability of failure, in closed form.
    upper: float
    # A value of its parameter `m`, inside the range.
    inside: float
    limit: str = "capacity - load"
    functions: dict[str, Callable] = field(default_factory=dict)
    overrides: dict[str, float] = field(default_factory=dict)

    def adding(self, lines, **changes):
        return replace(self, declarations=f"{self.declarations}\n{lines}", **changes)

    def model(self):
        text = f"{self.declarations}\ncapacity = {self.capacity}\nload = {self.load}"
        text += f"\nlimit g = {self.limit}"
        return imprel.parse(text, functions=self.functions, set=self.overrides)


LOGNORMALS = """m = [1, 1.2]
x ~ lognormal(median=m, log_sd=0.2)
y ~ pbox(lognormal(median=[1, 1.1], log_sd=0.15))"""
SUBJECTS = {
    "p-boxes": Subject(
        LOGNORMALS,
        "x*y",
        1.8,
        tuple(each for each in BACKENDS if each not in ("lp", "transport")),
        phi(-math.log(1.8 / 1.32) / 0.25),
        1.1,
    ),
    # Its worst parameter is inside the range, and a rare loss makes a fifth of its upper mean.
    "peak": Subject(
        "m = [0, 1]\nx ~ normal(mean=2*m, sd=1)",
        "100 + 40*(m - 0.55)^2 + if(x > 7.5, 1e9, 0)",
        1000,
        ("auto",),
        phi(-5.5),
        0.9,
    ),
    # Its worst parameter is a narrow peak, away from the corner that a descent would end in.
    "resonance": Subject(
        "m = [0, 1]\nx ~ lognormal(median=1, log_sd=0.2)\ne ~ normal(0, 1e-6)",
        "x*max(1 + 0.2*m, 1.5*exp(-((m + e - 0.317)/0.002)^2))",
        2.4,
        ("auto",),
        phi(-math.log(2.4 / 1.5) / 0.2),
        0.5,
    ),
    "moments": Subject(
        "m = [2, 2.2]\nx ~ moments(mean=m, sd=0.3, support=[1, 5])",
        "x",
        3.1,
        ("auto", "lp"),
        0.1,
        2.1,
    ),
    "any copula": Subject(
        "m = [1, 1.1]\nx ~ uniform(m, m + 1)\ny ~ uniform(1, 2)\ncopula unknown() on x, y",
        "x + y",
        3.9,
        ("auto", "transport"),
        0.2,
        1.05,
    ),
    # Its load has no value where `x` is below 0.7, and is then taken to be 9.
    "no value": Subject(
        "m = [1, 1.2]\nx ~ lognormal(median=m, log_sd=0.2)\nr = sqrt(x - 0.7)",
        "if(defined(r), 1 + r, 9)",
        8,
        ("auto", "importance"),
        phi(math.log(0.7) / 0.2),
        1.1,
    ),
    "black box": Subject(
        LOGNORMALS + "\nextern product(a increasing, b increasing) = python(vectorised=true)",
        "product(x, y)",
        1.8,
        ("auto",),
        phi(-math.log(1.8 / 1.32) / 0.25),
        1.1,
        functions={"product": np.multiply},
    ),
}

CHANGES = {
    "an idle observation": lambda x: x.adding("z ~ normal(0, 1)\nobserve z < 1"),
    # Its variable is in the formula, so that it cannot be dropped as the idle one is.
    "a reading that says nothing": lambda x: x.adding(
        "z ~ uniform(0, 1)\nobserve 0 ~ normal(z, 1e6)", load=f"({x.load})*(1 + 1e-9*z)"
    ),
    "an idle copula": lambda x: x.adding("u, v ~ normal(0, 1)\ncopula unknown() on u, v"),
    "an idle black box": lambda x: x.adding(
        "z ~ normal(0, 1)\nextern spare(z) = python(vectorised=true)",
        load=f"max({x.load}, spare(z))",
        functions=x.functions | {"spare": lambda z: 0.1 * z - 5},
    ),
    "an interval of no width": lambda x: x.adding(
        "k = [1, 1]\nj ~ interval(k, k)", load=f"k*j*({x.load})"
    ),
    "abs": lambda x: replace(x, load=f"abs({x.load})"),
    "max with zero": lambda x: replace(x, load=f"max(0, {x.load})"),
    "a test that always holds": lambda x: replace(
        x, load=f"if(defined(sqrt({x.load})), sqrt({x.load})^2, 1e6)"
    ),
    "a ratio": lambda x: replace(x, limit="capacity/load - 1"),
    "a ratio with abs": lambda x: replace(x, limit="capacity/abs(load) - 1"),
}


def solve(subject, backend, **options):
    result = subject.model().solve(backend, **options)
    return result, [result.lower, result.upper]


def explain(subject, backend, **options):
    result = subject.model().explain(backend, **options)
    assert result.upper.design_points
    return result, [result.lower, result.upper]


def mean(subject, backend, **options):
    result = subject.model().mean("load", backend, **options)
    return result, [result.lower, result.upper]


def cdf(subject, backend, **options):
    result = subject.model().cdf("load", backend, at=subject.capacity, quantiles=0.8, **options)
    (level,), (quantile,) = result.levels, result.quantiles
    return result, [level.exceedance_lower, level.exceedance_upper, quantile.lower, quantile.upper]


QUESTIONS = {each.__name__: each for each in (solve, explain, mean, cdf)}

# What a backend refuses by its nature, by the change. A refusal is no change of the answer.
NOT_TAKEN = {"an idle black box": ("certified", "lp")}


def combinations(changes):
    for subject, own in SUBJECTS.items():
        for backend in own.backends:
            for question in QUESTIONS:
                asked = "solve" if question == "explain" else question
                if asked not in find_backend(backend).methods:
                    continue
                if (subject, question) == ("any copula", "explain"):
                    continue
                for change in changes:
                    if question in ("mean", "cdf") and "ratio" in change:
                        continue
                    if backend not in NOT_TAKEN.get(change, ()):
                        yield marked(subject, change, question, backend)


def marked(subject, change, question, backend):
    quick = (subject, backend) == ("p-boxes", "auto") and "black box" not in change
    marks = [] if quick else [pytest.mark.slow]
    return pytest.param(subject, change, question, backend, marks=marks)


def ask(subject, question, backend, seed):
    options = {} if find_backend(backend).approximate else {"precision": PRECISION}
    if backend == "lp":
        # Its quantiles come near the default time limit, and no verdict may rest on a clock.
        options["max_seconds"] = 600
    return QUESTIONS[question](subject, backend, seed=seed, **options)


@cache
def plain(subject, question, backend):
    return ask(SUBJECTS[subject], question, backend, seed=1)


def reach(first, second):
    """Twice what both intervals allow, which is about four standard errors."""
    ends = [end - each.value for each in (first, second) for end in each.ci if end is not None]
    return 2 * math.hypot(max(map(abs, ends[:2]), default=0), max(map(abs, ends[2:]), default=0))


def slack(first, second, backend):
    # An approximation has no interval, and finds its design point to a few digits.
    own = 0.0 if find_backend(backend).approximate else reach(first, second)
    return own + 1e-3 * abs(first.value) + 1e-12


@pytest.mark.parametrize("subject", SUBJECTS)
def test_each_subject_has_its_known_answer(subject):
    assert_agrees(plain(subject, "solve", "auto")[0].upper, SUBJECTS[subject].upper, 1e-6)


@pytest.mark.parametrize(("subject", "change", "question", "backend"), [*combinations(CHANGES)])
def test_the_answer_stays(subject, change, question, backend):
    before, bounds = plain(subject, question, backend)
    after, changed = ask(CHANGES[change](SUBJECTS[subject]), question, backend, seed=2)
    assert after.relaxed == before.relaxed
    assert after.converged or not before.converged, after.warnings
    for first, second in zip(bounds, changed, strict=True):
        assert abs(first.value - second.value) <= slack(first, second, backend), (first, second)


@pytest.mark.parametrize(("subject", "change", "question", "backend"), [*combinations(["fixed"])])
def test_fixing_a_parameter_stays_within_the_bounds(subject, change, question, backend):
    _, bounds = plain(subject, question, backend)
    own = SUBJECTS[subject]
    _, fixed = ask(replace(own, overrides={"m": own.inside}), question, backend, seed=2)
    for at, (outer, inner) in enumerate(zip(bounds, fixed, strict=True)):
        beyond = inner.value - outer.value if at % 2 else outer.value - inner.value
        assert beyond <= slack(outer, inner, backend), (outer, inner)
