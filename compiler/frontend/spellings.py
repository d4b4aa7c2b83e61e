"""What to offer for an unknown law, function or argument: only a synonym, or a true slip.

A name that is merely close may be another distribution, and a hint to it gives a wrong answer.
"""

from collections.abc import Collection

from imprel.compiler.laws import FAMILIES
from imprel.compiler.laws.counts import COUNT_FORMS
from imprel.dsl import syntax
from imprel.dsl.source import Fault
from imprel.dsl.suggestions import listing, slip_of

# The keys of `laws.LAWS`, which cannot be imported here without a cycle.
LAW_NAMES = (
    *(*FAMILIES, *COUNT_FORMS, "discrete", "mixture", "max_of", "min_of", "quantiles", "pbox"),
    *("interval", "fuzzy", "evidence", "chebyshev", "truncate", "moments", "ks", "fit"),
)
_SAME_LAW = {
    **{name: family.synonyms for name, family in FAMILIES.items()},
    "binomial": ("binom",),
    "poisson": ("pois",),
    "discrete": ("categorical",),
    "truncate": ("truncated", "trunc"),
}
_OTHER_LAWS = {
    **dict.fromkeys(
        ("gumbel", "extreme_value", "ev1"),
        "write `gumbel_max` for largest values such as loads, or `gumbel_min` for smallest",
    ),
    "genextreme": "write `gev`, whose `shape` has the opposite sign to SciPy's `c`",
    **dict.fromkeys(
        ("truncnorm", "truncated_normal"), "write `truncate(normal(...), lower=, upper=)`"
    ),
    "pareto": "with least value m and index a, write `gpd(shape=1/a, loc=m, scale=m/a)`",
    **dict.fromkeys(
        ("chi2", "chisquare"), "with k degrees of freedom, write `gamma(shape=k/2, scale=2)`"
    ),
    "cauchy": "write `student_t(df=1, loc=, scale=)`",
    "loglogistic": "write `y ~ logistic(...)` for its logarithm, and then `x = exp(y)`",
}
_OTHER_FUNCTIONS = {
    "ln": "the natural logarithm is `log`",
    "log2": "write `log(x)/log(2)`",
    "sqr": "write `x^2` for a square, or `sqrt(x)` for a root",
    **dict.fromkeys(("isnan", "is_nan"), "write `not defined(x)`"),
    "pow": "write `a^b`",
    "erfc": "write `2*Phi(-sqrt(2)*x)`",
    "phi": "`Phi` is the normal CDF; its density is `exp(-x^2/2)/sqrt(2*pi)`",
    **dict.fromkeys(("sind", "cosd", "tand"), "give the angle its unit, as in `sin(30 deg)`"),
    **{f"arc{name}": f"did you mean `a{name}`?" for name in ("sin", "cos", "tan", "tan2")},
}
# Functions in their own right, which are one letter from one of ours.
_NOT_SLIPS = (
    "asinh",
    "acosh",
    "atanh",
    "coth",
    "sinc",
    "asind",
    "acosd",
    "atand",
    "log1p",
    "means",
)
_SAME_ARGUMENT = {
    **dict.fromkeys(("std", "stdev", "stddev"), "sd"),
    **dict.fromkeys(("min", "low"), "lower"),
    **dict.fromkeys(("max", "high"), "upper"),
    **dict.fromkeys(("nu", "dof"), "df"),
    "variance": "var",
    "cv": "cov",
    "tau": "kendall",
    "location": "loc",
}
_MU, _SIGMA = ("mu", "μ"), ("sigma", "σ")
# Where mu and sigma are the mean and the standard deviation. Elsewhere they are other parameters.
_BY_MOMENTS = ("normal", "moments", "chebyshev")


def law_hint(word: str, known: Collection[str]) -> str | None:
    key = word.casefold()
    same = next((name for name, others in _SAME_LAW.items() if key in others), None)
    if same in known:
        return f"did you mean `{same}`?"
    return _OTHER_LAWS.get(key) or slip_of(word, known)


def unknown_law(name: syntax.Name, known: Collection[str]) -> Fault:
    fix = law_hint(name.name, known) or f"use {listing(known)}"
    return Fault(name.span, f"there is no law `{name.name}`", fix)


def function_hint(word: str, known: Collection[str]) -> str | None:
    if word in _OTHER_FUNCTIONS or word in _NOT_SLIPS:
        return _OTHER_FUNCTIONS.get(word)
    return slip_of(word, [*known, *LAW_NAMES])


def argument_hint(function: str, word: str, known: Collection[str]) -> str | None:
    if word in (*_MU, *_SIGMA) and (function in _BY_MOMENTS or function == "lognormal"):
        own = "mean" if word in _MU else "sd"
        if function == "lognormal":
            return f"write `log_{own}` for that of the logarithm, or `{own}` for the variable's own"
        return f"did you mean `{own}`?"
    if word in ("rho", "correlation") and "corr" in known:
        own = "`pearson` for that of the variables, or " * ("pearson" in known)
        return f"write {own}`corr` for the correlation of their scores"
    same = _SAME_ARGUMENT.get(word)
    return f"did you mean `{same}`?" if same in known else slip_of(word, dict.fromkeys(known))
