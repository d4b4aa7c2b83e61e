"""Laws of counts: Bernoulli, binomial and Poisson."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import MappingProxyType

import numpy as np

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.atoms import MOST_ATOMS
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws import incomplete
from imprel.compiler.laws.base import ArgumentRanges, Form, ImpossibleError, Law, RandomSet
from imprel.compiler.laws.checks import describe, require_finite
from imprel.compiler.laws.distributions import clip_scores
from imprel.compiler.laws.envelopes import Hull
from imprel.compiler.laws.numerics import UNDERFLOW_SCORE, Numbers, score_of_log_tails

COUNT_FORMS: Mapping[str, Form] = MappingProxyType(
    {"bernoulli": Form(("p",)), "binomial": Form(("n", "p")), "poisson": Form(("mean",))}
)
# Up to this, the tails keep nine digits of their scores.
LARGEST_COUNT = 1e9
# Counts are tabulated until their tails underflow, unless there are more than this many.
_MOST_TABULATED = 200_000
# With more steps than this, each is too slight to matter.
_MOST_STEPS = 1000


def poisson_score(counts: Numbers, mean: Numbers) -> Floats:
    """The normal score of the probability of at most so many."""
    some = np.maximum(mean, 1e-300)
    found = -incomplete.gamma_score(np.log(some), np.maximum(counts, 0) + 1)
    return np.where(counts < 0, -np.inf, np.where(mean > 0, found, np.inf))


def binomial_score(counts: Numbers, trials: Numbers, chance: Numbers) -> Floats:
    inner = np.clip(chance, 1e-300, 1 - 2**-53)
    logit = np.log(inner) - np.log1p(-inner)
    successes, failures = np.maximum(counts, 0) + 1, np.maximum(trials - counts, 1)
    found = score_of_log_tails(
        incomplete.beta_log_below(-logit, failures, successes),
        incomplete.beta_log_below(logit, successes, failures),
    )
    found = np.where(chance <= 0, np.inf, np.where(chance >= 1, -np.inf, found))
    return np.where(counts < 0, -np.inf, np.where(counts >= trials, np.inf, found))


def _least_count(
    score_of: Callable[..., Floats], scores: Floats, guess: Floats, *arguments: Numbers
) -> Floats:
    """The least count whose score reaches each of these, by doubling steps and then halving."""
    shape = np.broadcast_shapes(np.shape(guess), np.shape(scores), *map(np.shape, arguments))
    scores, guess, *given = (np.broadcast_to(x, shape).ravel() for x in (scores, guess, *arguments))
    trial, step = np.maximum(np.floor(guess), 0.0), 1.0
    # The answer is above `low`, and not above `high`.
    low, high = np.full(trial.shape, -1.0), np.full(trial.shape, np.inf)
    open_ = np.arange(len(trial))
    while len(open_) and step < 2.0**200:
        enough = score_of(trial, *(each[open_] for each in given)) >= scores[open_]
        high[open_[enough]], low[open_[~enough]] = trial[enough], trial[~enough]
        open_ = open_[high[open_] - low[open_] > 1]
        below, above = low[open_], high[open_]
        middle = np.floor(below / 2 + above / 2)
        trial = np.where(np.isinf(above), below + step, middle)
        trial = np.where(below < 0, np.maximum(above - step, 0.0), trial)
        step *= 2
    return high.reshape(shape)


def poisson_quantile(scores: Floats, mean: Numbers) -> Floats:
    scores = clip_scores(scores)
    guess = mean + np.sqrt(mean) * scores + (np.minimum(scores**2, 9 * mean) + 2) / 6
    return _least_count(poisson_score, scores, guess, mean)


def binomial_quantile(scores: Floats, trials: Numbers, chance: Numbers) -> Floats:
    scores = clip_scores(scores)
    guess = trials * chance + np.sqrt(trials * chance * (1 - chance)) * scores + 0.5
    return _least_count(binomial_score, scores, np.minimum(guess, trials), trials, chance)


@dataclass(frozen=True)
class Count(RandomSet):
    """A Poisson, given its mean, or a binomial, given its trials and their chance."""

    arguments: tuple[float, ...]

    score_error = 1e-9

    def _quantile(self, scores: Floats) -> Floats:
        quantile = poisson_quantile if len(self.arguments) == 1 else binomial_quantile
        with np.errstate(all="ignore"):
            return quantile(scores, *self.arguments)

    def scores_of(self, values: Floats, end: int) -> Floats:
        score = poisson_score if len(self.arguments) == 1 else binomial_score
        with np.errstate(all="ignore"):
            return score(np.floor(np.clip(values, -1, 1e3 * LARGEST_COUNT)), *self.arguments)

    @cached_property
    def _table(self) -> tuple[float, Floats] | None:
        """The least count within reach, and the score of each from there on but the last."""
        first, last = self._quantile(np.array([-UNDERFLOW_SCORE, UNDERFLOW_SCORE])).tolist()
        if last - first > _MOST_TABULATED:
            return None
        return first, self.scores_of(np.arange(first, last), 0)

    def cut(self, scores: Floats) -> Intervals:
        if self._table is None:
            counts = self._quantile(scores)
            return counts, counts
        first, steps = self._table
        counts = np.asarray(first + np.searchsorted(steps, scores))
        if (far := np.abs(scores) > UNDERFLOW_SCORE).any():
            counts[far] = self._quantile(scores[far])
        return counts, counts

    def support(self) -> Ends:
        if len(self.arguments) == 1:
            return 0.0, math.inf if self.arguments[0] else 0.0
        trials, chance = self.arguments
        return trials * (chance == 1), trials * (chance > 0)

    @property
    def is_staircase(self) -> bool:
        return self._table is not None and len(self._table[1]) <= _MOST_STEPS

    def steps(self) -> Floats:
        return self._table[1] if self._table and self.is_staircase else np.zeros(0)


_count = lru_cache(maxsize=256)(Count)


@dataclass(frozen=True)
class CountLaw(Law):
    family: str
    # A Poisson's mean, or else the trials and their chance.
    arguments: tuple[NodeId, ...]

    kind = "precise"
    precise = True

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return self.arguments

    def check(self, ranges: ArgumentRanges) -> None:
        names = ("mean",) if self.family == "poisson" else ("n", "p")
        for name, node in zip(names, self.arguments, strict=True):
            (low, high), most = ranges(node), 1 if name == "p" else LARGEST_COUNT
            require_finite(name, (low, high), name)
            if low < 0 or high > most:
                message = f"{name} must be from 0 to {most:g}, but it {describe((low, high))}"
                percent = name == "p" and low > 1
                raise ImpossibleError(
                    message, name, "a percentage is written `5 %`" * percent or None
                )
            if name == "n" and (low % 1 or high % 1):
                raise ImpossibleError(f"n must be whole, but it {describe((low, high))}", name)

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        """Between the whole ends of its interval, `n` is rounded to the nearest whole number."""
        low, high = (self._member([ranges(each)[side] for each in self.nodes]) for side in (0, 1))
        return low if low == high else Hull((low,), (high,))

    def _member(self, values: list[float]) -> Count:
        if self.family == "poisson":
            return _count((max(values[0], 0.0),))
        return _count((float(round(values[0])), min(max(values[1], 0.0), 1.0)))

    def atoms(self, ranges: ArgumentRanges) -> list[float]:
        """With more than can be followed, one too many shows that some are left out."""
        low, high = self.bind(ranges).cut(np.array([-UNDERFLOW_SCORE, UNDERFLOW_SCORE]))
        return np.unique(np.round(np.linspace(low[0], high[1], MOST_ATOMS + 1))).tolist()

    def shifts(self, ranges: ArgumentRanges) -> tuple[int | None, ...]:
        return (1,) * len(self.nodes)
