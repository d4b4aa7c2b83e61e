"""The pieces of a log density, as a formula of the variables in its arguments."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws.numerics import LOG_ROOT_TWO_PI

# Keeps a logarithm defined where a reading is impossible. A condition rules those outcomes out.
TINY = 1e-300
# Stirling's series is good to 1e-10 from this far on.
_SHIFT = 8


@dataclass(frozen=True)
class Density:
    # They add up to the logarithm. Those that mention no variable cancel from every posterior.
    logs: Sequence[Term]
    # Each is positive where the reading is possible.
    inside: Sequence[Term] = ()
    # About how many standard deviations the reading is from the middle of its law.
    score: Term | None = None


def log(term: Term) -> Term:
    return term.apply(Op.MAX, TINY).apply(Op.LOG)


def total(terms: Iterable[Term]) -> Term:
    """In pairs, so that a long sum is not a deep one."""
    left = list(terms)
    while len(left) > 1:
        left = [reduce(Term.__add__, left[at : at + 2]) for at in range(0, len(left), 2)]
    return left[0]


def exp(term: Term) -> Term:
    return term.apply(Op.MIN, 600).apply(Op.EXP)


def log_gamma(term: Term) -> Term:
    if term.value is not None:
        return term.of(math.lgamma(term.value) if 0 < term.value < 1e300 else math.inf)
    x = term + _SHIFT
    series = (x - 0.5) * log(x) - x + LOG_ROOT_TWO_PI + 1 / (x * 12) - 1 / (x**3 * 360)
    return series + 1 / (x**5 * 1260) - total(log(term + step) for step in range(_SHIFT))
