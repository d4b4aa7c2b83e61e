"""Enclosures of random formulas, against plain NumPy on Sobol' points and grids over the boxes."""

import itertools
import random
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

import imprel

POINTS = 2**13


def between(*laws):
    return lambda u: (np.min([x.ppf(u) for x in laws], 0), np.max([x.ppf(u) for x in laws], 0))


def focal(*elements):
    lows, highs, masses = np.array(elements).T
    return lambda u: tuple(x[np.searchsorted(np.cumsum(masses), u)] for x in (lows, highs))


PRECISE = {
    "normal(0.5, 1)": between(stats.norm(0.5, 1)),
    "normal(3, 0.4)": between(stats.norm(3, 0.4)),
    "lognormal(median=1, log_sd=0.5)": between(stats.lognorm(0.5)),
    "uniform(-1, 2)": between(stats.uniform(-1, 3)),
    "gumbel_min(loc=1, scale=0.5)": between(stats.gumbel_l(1, 0.5)),
    "weibull(shape=0.8, scale=1)": between(stats.weibull_min(0.8)),
    "student_t(df=2, loc=0, scale=1)": between(stats.t(2)),
    "beta(a=0.5, b=2)": between(stats.beta(0.5, 2)),
    "truncate(normal(0, 1), lower=-0.5, upper=3)": between(stats.truncnorm(-0.5, 3)),
    "evidence([-1, -1]: 0.25, [0.5, 0.5]: 0.5, [2, 2]: 0.25)": focal(
        (-1, -1, 0.25), (0.5, 0.5, 0.5), (2, 2, 0.25)
    ),
}
WIDE = {
    "interval(-0.5, 1)": lambda u: (0 * u - 0.5, 0 * u + 1),
    "interval(1, 1.5)": lambda u: (0 * u + 1, 0 * u + 1.5),
    "fuzzy(-1, 0.25, 1)": lambda u: (1.25 * u - 1, 1 - 0.75 * u),
    "evidence([-1, 2]: 0.25, [0, 0.5]: 0.5, [1, 1.5]: 0.25)": focal(
        (-1, 2, 0.25), (0, 0.5, 0.5), (1, 1.5, 0.25)
    ),
    "pbox(normal(mean=[0, 0.5], sd=[0.7, 1]))": between(
        *(stats.norm(mean, sd) for mean in (0, 0.5) for sd in (0.7, 1))
    ),
    "pbox(gamma(shape=[2, 3], scale=0.5))": between(stats.gamma(2, 0, 0.5), stats.gamma(3, 0, 0.5)),
}
# The language and NumPy read the same text.
FORMS = [
    *["({} + {})", "({} - {})", "({}*{})"] * 3,
    *["({}/(2 + abs({})))", "({}/(0.3 + {}^2))", "min({}, {})", "max({}, {})", "hypot({}, {})"],
    *["({}^2)", "({}^3)", "abs({})", "sqrt(abs({}))", "log(1 + abs({}))", "exp(tanh({}))"],
    *["sin({})", "cos({})", "sin(atan({}))", "Phi({})", "erf({})", "(2.5*{})", "(1.25 - {})"],
    *[
        "if({} < 0.3, {}, {})",
        "sin(atan2({}, {})/2)",
        "series({}, {}, {})",
        "at_least(2, {}, {}, {})",
    ],
    # These are ends and atoms of the laws, so ties carry probability.
    *["if({} < 0.5, {}, {})", "if({} >= 1, {}, {})", "if({} > 1, 2, {})", "sign({})"],
]
FUNCTIONS = {
    **{
        name: getattr(np, name)
        for name in ("abs", "sqrt", "log", "exp", "tanh", "sin", "cos", "sign")
    },
    "min": np.minimum,
    "max": np.maximum,
    "hypot": np.hypot,
    "where": np.where,
    "atan": np.arctan,
    "Phi": special.ndtr,
    "erf": special.erf,
    "atan2": lambda y, x: np.arctan2(y + 0.0, x + 0.0),
    "series": lambda a, b, c: np.minimum(np.minimum(a, b), c),
    "at_least": lambda count, *parts: np.sort(np.broadcast_arrays(*parts), axis=0)[count - 1],
}


@dataclass
class Draft:
    laws: dict
    formula: str
    correlation: float
    has_parameter: bool

    @classmethod
    def of(cls, seed):
        pick = random.Random(seed)
        wide = pick.sample(sorted(WIDE), pick.choice([0, 1, 1, 2]))
        precise = pick.choices(sorted(PRECISE), k=pick.randint(1, 4 - len(wide)))
        laws = dict(zip("wxyz", [*precise, *wide], strict=False))
        leaves = [*laws, *["p"] * (len(wide) < 2 and pick.random() < 0.3)]

        def formula(depth):
            if not depth or pick.random() < 0.15:
                return pick.choice(leaves)
            form = pick.choice(FORMS)
            return form.format(*(formula(depth - 1) for _ in range(form.count("{}"))))

        coupled = len(precise) > 1 and pick.random() < 0.3
        text = f"{formula(pick.randint(2, 3))} + 0.125*w"
        return cls(laws, text, pick.choice([-0.6, 0.4]) if coupled else 0, "p" in leaves)

    def text(self, threshold):
        lines = [f"{name} ~ {law}" for name, law in self.laws.items()]
        lines += ["p = [-0.5, 1]"] * self.has_parameter
        lines += [f"copula gaussian(corr={self.correlation}) on w, x"] * bool(self.correlation)
        return "\n".join([*lines, f"limit g = {self.formula} - ({threshold!r})"])

    def extremes(self, steps):
        """For each of a grid of the parameter, the least and greatest value of each box."""
        scores = special.ndtri(stats.qmc.Sobol(4, seed=0).random(POINTS)).T
        scores[1] = self.correlation * scores[0] + np.sqrt(1 - self.correlation**2) * scores[1]
        sides = []
        for law, u in zip(self.laws.values(), special.ndtr(scores), strict=False):
            low, high = (PRECISE | WIDE)[law](u)
            sides.append(np.linspace(low, high, steps if law in WIDE else 1))
        code = compile(self.formula.replace("^", "**").replace("if(", "where("), "draft", "eval")
        for p in np.linspace(-0.5, 1, steps if self.has_parameter else 1):
            corners = (dict(zip(self.laws, x, strict=True)) for x in itertools.product(*sides))
            values = np.array([eval(code, FUNCTIONS | each | {"p": p}) for each in corners])
            yield values.min(axis=0), values.max(axis=0)

    def bounds(self, threshold, steps):
        shares = np.array([np.mean(np.array(x) <= threshold, 1) for x in self.extremes(steps)])
        return np.array([shares[:, 1].min(), shares[:, 0].max()])


def check(seed, most_calls):
    draft = Draft.of(seed)
    level = random.Random(seed).choice([0.03, 0.2, 0.6])
    threshold = round(float(np.quantile(next(draft.extremes(2)), level)), 3) + 1e-4
    coarse, fine = (draft.bounds(threshold, steps) for steps in (7, 25))
    result = imprel.parse(draft.text(threshold)).solve("certified", max_calls=most_calls)
    errors = 3 * np.sqrt((fine * (1 - fine) + 2 / POINTS) / POINTS)
    # A grid finds too little of a range, by no more than about what a coarser one lost.
    missed = 3 * np.abs(fine - coarse)
    seen = draft.text(threshold), result.lower.ci, result.upper.ci, fine
    assert result.lower.ci[0] <= fine[0] + errors[0], seen
    assert result.upper.ci[1] >= fine[1] - errors[1], seen
    assert result.lower.ci[1] >= fine[0] - errors[0] - missed[0], seen
    assert result.upper.ci[0] <= fine[1] + errors[1] + missed[1], seen
    return result


@pytest.mark.parametrize("first", range(0, 30, 10))
@pytest.mark.slow
def test_enclosures_of_random_formulas_hold_and_most_are_narrow(first):
    results = [check(seed, 100_000) for seed in range(first, first + 10)]
    assert sum(each.converged for each in results) > len(results) / 2
