"""What the compiler and the backends know of a family of distributions.

Each family is one record in `families/`. The defaults claim nothing: the envelope of a new family
is found by search, and no argument of it is taken to have a direction.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Ends, Intervals
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.special import Special
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws import rounding
from imprel.compiler.laws.base import Form, ImpossibleError, RandomSet
from imprel.compiler.laws.checks import (
    describe,
    require_finite,
    require_order,
    require_positive,
    show,
)
from imprel.compiler.laws.confidence import Sample
from imprel.compiler.laws.densities import Density, log
from imprel.compiler.laws.distributions import PreciseDistribution
from imprel.compiler.laws.numerics import Numbers

Arguments: TypeAlias = Mapping[str, Numbers]
# The range of each argument; and the same where each range may be an array of ranges.
Box: TypeAlias = Mapping[str, Ends]
Boxes: TypeAlias = Mapping[str, Intervals]
# The same term, but undefined in any outcome in which it is negative. The text names it.
Guard: TypeAlias = Callable[[Term, str], Term]
# The best arguments, and their intervals if each may miss with a given chance.
ExactFit: TypeAlias = tuple[dict[str, float], Callable[[float], dict[str, Ends]]]

SPREADS, ENDS = ("sd", "cov", "var"), ("lower", "upper")
ZERO, ONE = (0.0, 0.0), (1.0, 1.0)

_POSITIVE = frozenset({*SPREADS, "scale", "rate", "log_sd", "median", "a", "b", "df", "shape"})
_UNIT_POWERS = {
    **dict.fromkeys(("mean", "sd", "loc", "scale", "lower", "upper", "mode", "median"), 1),
    **dict.fromkeys(("quantile", "quantile2"), 1),
    "var": 2,
    "rate": -1,
}


def unit_power(argument_name: str) -> int:
    """The power of the variable's unit that an argument has."""
    return _UNIT_POWERS.get(argument_name, 0)


def by_moments(*optional: str) -> tuple[Form, ...]:
    return tuple(Form(("mean", spread), optional) for spread in SPREADS)


def corners(box: Box) -> Iterator[dict[str, float]]:
    for values in itertools.product(*(sorted(set(ends)) for ends in box.values())):
        yield dict(zip(box, values, strict=True))


def sd_of(arguments: Arguments) -> Numbers:
    if "sd" in arguments:
        return arguments["sd"]
    if "var" in arguments:
        return arguments["var"] ** 0.5
    return arguments["cov"] * abs(arguments["mean"])


def log_sd_of(cov: Numbers) -> Numbers:
    """The sd of the logarithm of a lognormal."""
    return np.sqrt(np.log1p(cov * cov))


def sd_term(given: Mapping[str, Term]) -> Term:
    if "cov" in given:
        return given["cov"] * given["mean"].apply(Op.ABS)
    return given["sd"] if "sd" in given else given["var"].apply(Op.SQRT)


def sd_range(boxes: Boxes) -> Intervals:
    if "cov" in boxes:
        low, high = np.sort(np.abs(np.broadcast_arrays(*boxes["mean"])), axis=0)
        return rounding.multiply(boxes["cov"], (low, high))
    return boxes.get("sd") or widened((np.sqrt(boxes["var"][0]), np.sqrt(boxes["var"][1])))


def widened(ends: Intervals) -> Intervals:
    """By the error of a shape that is solved from a cov."""
    return rounding.outward(ends, 1e-9)


@dataclass(frozen=True)
class Standardised:
    """A member whose arguments are formulas, as a location plus a scale times a standard one."""

    family: "Family"
    loc: Term | float
    scale: Term | float
    # Of the standard member, in the order of one of the family's forms.
    arguments: Mapping[str, Term | float]

    def score_of(self, value: Term) -> Term:
        return self.family.score_term((value - self.loc) / self.scale, self.arguments)


@dataclass(frozen=True)
class Guess:
    """Where a search of the likelihood starts, and its steps."""

    start: Mapping[str, float]
    # The step in each argument that may have either sign. The others move by factors.
    steps: Mapping[str, float] = field(default_factory=dict)
    # The step in the logarithm of a positive law's centre. For other arguments it is 1.
    log_steps: Mapping[str, float] = field(default_factory=dict)


class Family(ABC):
    name: str
    forms: tuple[Form, ...]
    # What other tools call it.
    synonyms: tuple[str, ...] = ()
    # The arguments that may be given without their names, in order.
    positional: tuple[str, ...] = ()
    # Beside quantiles: what else it needs, what it may have, and its own measures of spread.
    quantiles_need: tuple[str, ...] = ()
    quantiles_allow: tuple[str, ...] = ()
    own_spreads: tuple[str, ...] = ()
    # Once it starts at `loc`, one quantile is enough.
    has_one_scale = False
    # Its values are positive, unless the arguments shift it.
    positive = False
    # Though it is positive, it can be fitted to a value of zero.
    takes_zero = False
    # Its `shape` may be zero or negative.
    signed_shape = False
    # A location and a scale are its only parameters, and its density is log-concave.
    fixed_shape = False
    # In the forms without a mean, each quantile is monotone in each argument.
    monotone = False
    # In those forms, the arguments that raise (1) or lower (-1) every quantile.
    ways: Mapping[str, int] = MappingProxyType({"loc": 1, "lower": 1, "upper": 1})
    # Its ends are 0 and 1, in the unit of the variable, unless they are given.
    on_unit_interval = False
    # It is fitted to the values over a threshold.
    over_threshold = False
    # The functions that its formulas need.
    specials: tuple[Special, ...] = ()

    @abstractmethod
    def build(self, arguments: Arguments) -> PreciseDistribution:
        """From any of its forms. The arguments are possible, and may be arrays."""

    @abstractmethod
    def by_quantiles(self, arguments: Arguments) -> PreciseDistribution:
        """From `quantile` and `at`, and a spread or `quantile2` and `at2`.

        Where no member fits, the result has NaN or a scale that is not positive.
        """

    @abstractmethod
    def standardised(self, given: Mapping[str, Term], positive: Guard) -> Standardised:
        """From any of its forms, where the arguments are formulas."""

    @abstractmethod
    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        """Of the standard member, from its other arguments."""

    def exact_fit(self, data: Sample) -> ExactFit | None:
        return None

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess | None:
        """The centre may be `room` times as far off as usual. None if no search can fit it."""
        return None

    def likelihood_ratio_shifts(self, box: Box) -> dict[str, int]:
        """The arguments that raise (1) or lower (-1) it in that order, which truncation keeps."""
        return {}

    def slides_or_scales(self, box: Box) -> bool:
        """Whether its one quantile shifts the whole law, or scales one that is positive."""
        return False

    def is_monotone_by_quantiles(self, box: Box, wide: set[str]) -> bool:
        """As `has_extremes_at_corners`, where it is given by quantiles."""
        return False

    def envelope(self, box: Box) -> RandomSet | None:
        """In closed form, for a box whose extremes need not be at corners."""
        return None

    def natural(self, boxes: Boxes) -> Boxes:
        """Ranges of a form without a mean that hold all the members of one with a mean.

        A family that is `monotone` and has both kinds of form must give them.
        """
        return boxes

    def check_form(self, box: Box) -> None:
        """Raise ImpossibleError for what positive and finite arguments can still get wrong."""
        if "lower" in box and "upper" in box:
            require_order(("lower", box["lower"]), ("upper", box["upper"]), "upper", strict=True)
        if "mean" not in box:
            return
        mean = box["mean"]
        if "loc" in box:
            require_order(("loc", box["loc"]), ("mean", mean), "loc", strict=True)
        elif self.positive and (len(box) == 1 or not self.fixed_shape) and mean[0] <= 0:
            raise ImpossibleError(
                f"{self.name} has only positive values, so its mean must be positive, "
                f"but it {describe(mean)}",
                "mean",
                "describe the size of the quantity, and put the minus sign in the formula",
            )
        require_spread(box, "mean")

    def density(self, member: Standardised, value: Term) -> Density:
        given = {name: value.of(each) for name, each in member.arguments.items()}
        loc, scale = self.placing(value.of(member.loc), value.of(member.scale), given)
        found = self.standard_density((value - loc) / scale, given)
        return Density([*found.logs, log(scale) * -1], found.inside, member.score_of(value))

    def placing(self, loc: Term, scale: Term, given: Mapping[str, Term]) -> tuple[Term, Term]:
        """The location and the scale of the member that `standard_density` is of."""
        return loc, scale

    def quantile_term(self, score: Term, given: Mapping[str, Term | float]) -> Term:
        return score.special(f"{self.name} quantile; {', '.join(given)}", *given.values())

    def score_term(self, value: Term, given: Mapping[str, Term | float]) -> Term:
        return value.special(f"{self.name} score; {', '.join(given)}", *given.values())

    def member(self, arguments: Arguments) -> PreciseDistribution:
        if "quantile" not in arguments:
            return self.build(arguments)
        with np.errstate(all="ignore"):
            return self.by_quantiles(
                {x: np.asarray(a, dtype=float)[()] for x, a in arguments.items()}
            )

    def hull(self, boxes: Boxes, outward: int) -> list[PreciseDistribution]:
        """A few members whose greatest (1) or least (-1) quantiles pass those in the boxes."""
        boxes = self.natural(boxes) if "mean" in boxes else boxes
        choices = [
            [ends[self.ways[name] == outward]]
            if name in self.ways
            else ends[: 2 - np.array_equal(*ends)]
            for name, ends in boxes.items()
        ]
        return [self.build(dict(zip(boxes, x, strict=True))) for x in itertools.product(*choices)]

    @property
    def has_hull(self) -> bool:
        return self.fixed_shape or self.monotone

    @property
    def quantile_forms(self) -> tuple[Form, ...]:
        first, optional = ("quantile", "at", *self.quantiles_need), self.quantiles_allow
        forms = [Form((*first, each), optional) for each in (*SPREADS, *self.own_spreads)]
        forms.append(Form((*first, "quantile2", "at2"), optional))
        return (*forms, Form(first, ("loc",))) if self.has_one_scale else tuple(forms)

    @property
    def positive_arguments(self) -> frozenset[str]:
        return _POSITIVE - {"shape"} if self.signed_shape else _POSITIVE

    def quantile_shifts(self, box: Box) -> dict[str, int]:
        """The arguments that move every quantile one way."""
        if "quantile" in box:
            return {"quantile": 1} if self.slides_or_scales(box) else {}
        return {**self.likelihood_ratio_shifts(box), **({} if "mean" in box else self.ways)}

    def has_extremes_at_corners(self, box: Box) -> bool:
        """Whether each quantile is monotone in each argument. The others may decide which way."""
        if "quantile" in box:
            return self.is_monotone_by_quantiles(box, {x for x, (a, b) in box.items() if a < b})
        return self.fixed_shape or (self.monotone and "mean" not in box)

    def check(self, box: Box, mode_at: str | None = None) -> None:
        """`mode_at` is "lower" or "upper" if one expression gives that end and the mode."""
        for name, ends in box.items():
            require_finite(name, ends, name)
            if name in self.positive_arguments:
                exact = name in SPREADS and ends == ZERO
                fix = "a quantity with no spread is a constant: define it with =" if exact else None
                require_positive(name, ends, fix)
        if "quantile" in box:
            self._check_quantiles(box)
            return
        self.check_form(
            {name: ends for name, ends in box.items() if not (mode_at and name == "mode")}
        )
        for corner in () if mode_at else corners(box):
            if not self._is_representable(corner):
                given = ", ".join(f"{name}={show(value)}" for name, value in corner.items())
                raise ImpossibleError(
                    f"{self.name}({given}) is too wide or too narrow for floating-point numbers",
                    fix="check the arguments and their units",
                )

    def _check_quantiles(self, box: Box) -> None:
        if "quantile2" in box:
            pair = ("the first quantile", box["quantile"]), ("the second", box["quantile2"])
            require_order(*pair, "quantile", strict=True)
        require_spread(box, "quantile")
        for corner in corners(box):
            if not self._is_representable(corner):
                given = ", ".join(f"{x.rstrip('2')}={show(value)}" for x, value in corner.items())
                raise ImpossibleError(
                    f"no single {self.name} has {given}",
                    fix="check the values against what the family can take, or give two quantiles",
                )

    def _is_representable(self, corner: Mapping[str, float]) -> bool:
        with np.errstate(all="ignore"):
            member = self.member({name: np.float64(x) for name, x in corner.items()})
            parts = {**vars(member), **vars(getattr(member, "standard", member))}
            low, high = member.ends()
        numbers = [part for part in parts.values() if isinstance(part, float | np.ndarray)]
        positive = [parts[name] for name in self.positive_arguments & parts.keys()]
        return bool(
            all(map(math.isfinite, numbers)) and all(x > 0 for x in positive) and low < high
        )


def require_spread(box: Box, centre: str) -> None:
    if "cov" in box and box[centre][0] <= 0 <= box[centre][1]:
        subject = "the mean" if centre == "mean" else "it"
        message = (
            f"cov gives no spread where the {centre} is 0, and {subject} {describe(box[centre])}"
        )
        raise ImpossibleError(message, "cov", "give sd instead")
