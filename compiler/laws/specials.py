"""The functions that a formula needs to stand for a law whose arguments are variables."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.special import Special
from imprel.compiler.laws.conditioned import conditioned_scores
from imprel.compiler.laws.counts import LARGEST_COUNT, binomial_quantile, poisson_quantile
from imprel.compiler.laws.distributions import PreciseDistribution, clip_scores
from imprel.compiler.laws.extremes import score_of_one
from imprel.compiler.laws.families import FAMILIES, distribution

# An enclosure may reach a shape of zero or infinity, for which these stand.
_POSITIVE, _SIGNED = (1e-8, 1e12), (-1e3, 1e3)
_LIMITS = {"mode": (0.0, 1.0), "upper": (1 + 1e-15, 1e300)}


def _member(family: str, names: Sequence[str], values: Sequence[Floats]) -> PreciseDistribution:
    arguments = dict(zip(names, values, strict=True))
    for name in arguments.keys() & {"shape", "df", "log_sd", "a", "b", *_LIMITS}:
        signed = name == "shape" and FAMILIES[family].signed_shape
        if not FAMILIES[family].fixed_shape:
            arguments[name] = np.clip(
                arguments[name], *_LIMITS.get(name, _SIGNED if signed else _POSITIVE)
            )
    return distribution(family, arguments)


def _quantile(family: str, names: Sequence[str], scores: Floats, *values: Floats) -> Floats:
    return _member(family, names, values).quantile(scores)


def _score(family: str, names: Sequence[str], at: Floats, *values: Floats) -> Floats:
    return clip_scores(_member(family, names, values).score(at))


def _of_families() -> Iterator[Special]:
    for name, family in FAMILIES.items():
        yield from family.specials
        for names in (form.required for form in family.forms):
            if family.fixed_shape or "mean" not in names:
                ways, label = [family.ways.get(each, 0) for each in names], ", ".join(names)
                yield Special(
                    f"{name} quantile; {label}", partial(_quantile, name, names), (1, *ways)
                )
                opposite = (1, *(-each for each in ways))
                yield Special(f"{name} score; {label}", partial(_score, name, names), opposite)


def _poisson(scores: Floats, mean: Floats) -> Floats:
    """Past the largest count, it is as near to normal as the digits that it keeps."""
    inner = np.clip(mean, 0, LARGEST_COUNT)
    vast = np.maximum(np.round(mean * (1 + clip_scores(scores) / np.sqrt(mean))), 0)
    return np.where(mean > LARGEST_COUNT, vast, poisson_quantile(scores, inner))


def _binomial(scores: Floats, trials: Floats, chance: Floats) -> Floats:
    trials, chance = np.rint(np.maximum(trials, 0.0)), np.clip(chance, 0, 1)
    vast = np.round(
        trials * chance * (1 + clip_scores(scores) * np.sqrt((1 / chance - 1) / trials))
    )
    found = binomial_quantile(scores, np.minimum(trials, LARGEST_COUNT), chance)
    return np.where((trials > LARGEST_COUNT) & (chance > 0), np.maximum(vast, 0), found)


def _one_of(sign: int, scores: Floats, draws: Floats) -> Floats:
    return score_of_one(clip_scores(scores), np.clip(draws, 1e-300, 1e300), sign)


def _conditioned(scores: Floats, first: Floats, last: Floats) -> Floats:
    return clip_scores(conditioned_scores(*map(clip_scores, (scores, first, last))))


SPECIALS = (
    *_of_families(),
    Special("poisson quantile", _poisson, (1, 1), counts=True),
    Special("binomial quantile", _binomial, (1, 1, 1), counts=True),
    Special("score of the largest", partial(_one_of, 1), (1, 1)),
    Special("score of the least", partial(_one_of, -1), (1, -1)),
    Special("truncated score", _conditioned, (1, 1, 1)),
    # It rises from 1.47 on.
    Special("gamma function", lambda x: special.gamma(np.maximum(x, 1.5)), (1,)),
)
