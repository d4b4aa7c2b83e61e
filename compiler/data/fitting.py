"""Fits a family by maximum likelihood, with a box of arguments that has a joint confidence."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.data.goodness_of_fit import Goodness, goodness_of_fit
from imprel.compiler.data.likelihood import Likelihood, ScaledArguments
from imprel.compiler.data.observations import DataError, Observations
from imprel.compiler.laws.base import ImpossibleError
from imprel.compiler.laws.confidence import Sample
from imprel.compiler.laws.families import FAMILIES
from imprel.compiler.laws.family import ExactFit, Family


@dataclass(frozen=True)
class Fit:
    family: str
    best: Mapping[str, float]
    # Points, if no confidence was asked for.
    box: Mapping[str, Ends]
    # None for censored data, whose empirical CDF is not known.
    goodness: Goodness | None


def fit(
    family: str, data: Observations, confidence: float | None, threshold: float | None = None
) -> Fit:
    """A gpd is fitted to the values over the threshold."""
    record, fixed = FAMILIES[family], {} if threshold is None else {"loc": threshold}
    count = min(len(form.required) for form in record.forms)
    data = data if threshold is None else data.over(threshold)
    _check_data(record, data, count)
    best, intervals = (not data.censored and record.exact_fit(data)) or _searched(
        record, data, fixed
    )
    box = {name: (value, value) for name, value in best.items()}
    if confidence is not None:
        # Bonferroni: the box misses only if one of its sides does.
        try:
            box |= intervals((1 - confidence) / count)
        except ImpossibleError as error:
            raise DataError(error.message, error.fix) from None
    goodness = None if data.censored else goodness_of_fit(family, best, data.ordered, fixed)
    return Fit(family, best, box, goodness)


def _searched(family: Family, data: Observations, fixed: Mapping[str, float]) -> ExactFit:
    # Each limit is taken once as a value, so that a fleet of one age does not hide the spread.
    limits = np.unique(np.concatenate([data.above, data.below]))
    seen = Sample(np.append(data.values, limits[limits > 0] if family.positive else limits))
    # The centre of a censored sample may lie far beyond its limits.
    guess = family.first_guess(seen, 4 if data.censored else 1, fixed.get("loc", 0.0))
    if guess is None:
        message = f"the ends of a {family.name} cannot be fitted to censored values"
        raise DataError(message, "fit a family with tails, such as `lognormal` or `weibull`")
    coordinates = ScaledArguments(family.name, guess, fixed)
    likelihood = Likelihood(coordinates, data.ordered, _tallied(data.above), _tallied(data.below))
    return coordinates.arguments(likelihood.peak[0]), likelihood.intervals


def _tallied(limits: Floats) -> tuple[Floats, Floats]:
    distinct, counts = np.unique(limits, return_counts=True)
    return distinct, counts.astype(float)


def _check_data(family: Family, data: Observations, count: int) -> None:
    if (exact := len(data.values)) <= count:
        which = (
            " over the threshold"
            if family.over_threshold
            else " that are exact" * bool(data.censored)
        )
        raise DataError(
            f"fitting a {family.name} needs at least {count + 1} observations{which}, not {exact}"
        )
    least, greatest = (
        data.below.min(initial=data.ordered[0]),
        data.above.max(initial=data.ordered[-1]),
    )
    if greatest - least <= max(3e-12 * abs(data.mean), 1e-149):
        raise DataError("the observations are all the same, so no distribution fits them")
    if family.positive and (least < 0 or (least == 0 and not family.takes_zero)):
        message = f"{family.name} has only positive values, but the least observation is {least:g}"
        raise DataError(message, "fit a family that allows it, such as `normal` or `gumbel_max`")
    if family.on_unit_interval and greatest >= 1:
        raise DataError(
            f"a {family.name} is fitted between 0 and 1, but the data reach {greatest:g}"
        )
