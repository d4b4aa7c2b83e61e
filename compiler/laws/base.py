"""What every law offers, and how an impossible one is refused."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.numerics import UNDERFLOW_SCORE

# The range of a law's argument. Its ends are equal once the parameters in it are fixed.
ArgumentRanges: TypeAlias = Callable[[NodeId], Ends]

# So many find a score to within 1e-12.
_HALVINGS = 46


class Form(NamedTuple):
    """One way to give arguments."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()

    def accepts(self, names: Collection[str]) -> bool:
        return set(self.required) <= set(names) <= {*self.required, *self.optional}


class Order(NamedTuple):
    """One argument must be below another; or, unless it is strict, equal to it."""

    low: NodeId
    high: NodeId
    strict: bool = False


class ImpossibleError(ValueError):
    """No law or copula has these arguments. `argument` names the one at fault, if one is."""

    def __init__(self, message: str, argument: str | None = None, fix: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.argument = argument
        self.fix = fix


class RandomSet(ABC):
    """A law with numbers for arguments: an interval for each standard normal score."""

    @abstractmethod
    def cut(self, scores: Floats) -> Intervals:
        """The interval at each score; one array twice if the law is precise.

        Each end is monotone in the score, unless the law says `ordered = False`. The arrays may be
        `scores` itself or read-only, so callers must not write to them.
        """

    @abstractmethod
    def support(self) -> Ends:
        """The hull of all cuts. An open end at zero is given as the nearest float inside."""

    @property
    def proved(self) -> bool:
        """Whether the cuts come from formulas, and not from a numerical search for extremes."""
        return True

    @property
    def is_staircase(self) -> bool:
        """Whether each end of the cut takes only the law's own numbers, so that none is rounded."""
        return False

    @property
    def score_error(self) -> float:
        """Each cut is exact for some score that is at most this far off, times 1 + |score|."""
        return 1e-14 if self.is_staircase else 1e-9

    def steps(self) -> Floats:
        """Scores, rising, at which the cut jumps. It is monotone between them.

        A law that is not ordered lists them all. An ordered one may list only some, or none, as a
        `ks` band and a truncated count do, so this cannot show that a law has no atoms.
        """
        return np.zeros(0)

    def scores_of(self, values: Floats, end: int) -> Floats:
        """The greatest score at which one end of an ordered cut is at most each value."""
        low, high = (np.full(np.shape(values), sign * UNDERFLOW_SCORE) for sign in (-1, 1))
        least, most = self.cut(np.array([-UNDERFLOW_SCORE, UNDERFLOW_SCORE]))[end]
        for _ in range(_HALVINGS):
            middle = low / 2 + high / 2
            within = self.cut(middle)[end] <= values
            low, high = np.where(within, middle, low), np.where(within, high, middle)
        # Further out, the low end's probability is rounded up and the high end's down.
        bottom, top = self.support()
        first = np.where((values < bottom) | bool(end), -np.inf, -UNDERFLOW_SCORE)
        last = np.where((values >= top) | (not end), np.inf, UNDERFLOW_SCORE)
        return np.where(values < least, first, np.where(values >= most, last, low))

    def with_parts(self, change: Callable[["RandomSet"], "RandomSet"]) -> "RandomSet":
        """The same, made of other random sets, if it is made of any."""
        return self


def distinct_laws(laws: Iterable[RandomSet]) -> list[RandomSet]:
    """Like variables share one object, which then needs to be worked on only once."""
    return list({id(law): law for law in laws}.values())


class Law(ABC):
    """A variable's law in the IR: a frozen dataclass whose arguments are nodes of the graph."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """What `check` calls it when it mentions no model parameter, such as "free p-box"."""

    @property
    @abstractmethod
    def nodes(self) -> tuple[NodeId, ...]:
        """Every argument."""

    @property
    def precise(self) -> bool:
        """Whether each cut is a point once every parameter in the arguments is fixed."""
        return False

    @property
    def has_density(self) -> bool:
        """Whether it is then one continuous distribution."""
        return False

    @property
    def random(self) -> bool:
        """Whether the cut depends on the score."""
        return True

    @property
    def ordered(self) -> bool:
        """Whether both ends of the cut never fall as the score rises."""
        return True

    @property
    def relaxes(self) -> bool:
        """Whether its random set is an outer approximation, as the p-box of `moments` is."""
        return False

    @property
    def orders(self) -> tuple[Order, ...]:
        """Arguments that need only be finite and in order. `bind` lets their ranges overlap."""
        return ()

    @abstractmethod
    def check(self, ranges: ArgumentRanges) -> None:
        """Raise ImpossibleError unless the law exists everywhere in the ranges."""

    @abstractmethod
    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        """The envelope of the law over the ranges of its arguments."""

    def bind_pbox(self, ranges: ArgumentRanges) -> RandomSet:
        """The quantiles of the law's upper and lower CDFs: `bind`, unless it is not ordered."""
        return self.bind(ranges)

    def atoms(self, ranges: ArgumentRanges) -> list[float]:
        """The values at which an end of the cut may stay with positive probability, or more."""
        return [] if self.has_density else [end for node in self.nodes for end in ranges(node)]

    def shifts(self, ranges: ArgumentRanges) -> tuple[int | None, ...]:
        """For each of `nodes`, the way that raising it moves both ends of every cut.

        +1 is never down and -1 never up, at every score and all through the ranges. None claims
        nothing.
        """
        return (None,) * len(self.nodes)


class DerivedLaw(Law):
    """A law that modifies another, and is of the same kind."""

    law: Law

    @property
    def kind(self) -> str:
        return self.law.kind

    @property
    def precise(self) -> bool:
        return self.law.precise

    @property
    def has_density(self) -> bool:
        return self.law.has_density

    @property
    def random(self) -> bool:
        return self.law.random


def form_of(law: Law) -> Hashable:
    """Laws of one form differ only in what their arguments are."""
    places = {node: law.nodes.index(node) for node in law.nodes}

    def described(value: Any) -> Hashable:
        if is_dataclass(value):
            return type(value).__name__, *(described(getattr(value, f.name)) for f in fields(value))
        if isinstance(value, tuple):
            return tuple(map(described, value))
        if type(value) is int and value in places:
            return "argument", places[value]
        return value if isinstance(value, int | float | str | enum.Enum | None) else id(value)

    return described(law)
