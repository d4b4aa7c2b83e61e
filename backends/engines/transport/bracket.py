"""What is known of one bound over all copulas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from imprel.backends.core.errors import Shortfall
from imprel.backends.core.estimate import NOTHING, Doubt, Estimate, WorstCase
from imprel.backends.core.problem import Side
from imprel.backends.core.result import Figures
from imprel.backends.engines.transport.checkerboard import Checkerboard

# Two ends that are further apart than this factor say little of what lies between them.
_NEAR = 1.5


@dataclass(frozen=True)
class WorstCopula(Figures):
    # `variables`, and `cells`: rows of the scores at both ends of each side, and the failing mass.
    copula: dict[str, list[object]]


@dataclass(frozen=True)
class Bracket:
    """From a value that some copula attains to one that none can pass."""

    attained: float
    safe: float
    method: str
    # Of sampling the variables outside the copula. Both ends allow for it already.
    standard_error: float = 0.0
    shortfall: Shortfall | None = None
    doubt: Doubt = field(default_factory=Doubt)
    figures: tuple[Figures, ...] = ()
    # The copula that attains it, if that is made of cells; and what was chosen within its parts.
    copula: Checkerboard | None = None
    worst_cases: Mapping[int, WorstCase] = field(default_factory=dict)

    @classmethod
    def of(cls, found: Estimate, side: Side) -> "Bracket":
        """Of an event on which the copula has no bearing."""
        attained, safe = found.ci if side is Side.UPPER else found.ci[::-1]
        own = cls(attained, safe, found.method, found.standard_error, found.shortfall, found.doubt)
        return replace(own, figures=found.figures, worst_cases=found.worst_cases)

    @classmethod
    def unknown(cls, side: Side) -> "Bracket":
        return cls(float(side is Side.LOWER), float(side is Side.UPPER), "nothing")

    @property
    def ends(self) -> tuple[float, float]:
        return min(self.attained, self.safe), max(self.attained, self.safe)

    def is_within(self, width: float, floor: float = NOTHING) -> bool:
        """Or else wholly below the floor."""
        low, high = self.ends
        return high - low <= width * low or high <= floor

    @property
    def value(self) -> float:
        """The errors of cells are about equal on both sides. Failing that, the safe side stands."""
        low, high = self.ends
        return math.sqrt(low) * math.sqrt(high) if high <= _NEAR * low else self.safe

    def narrowed(self, other: "Bracket", side: Side) -> "Bracket":
        outward, inward = (max, min) if side is Side.UPPER else (min, max)
        attained, safe = outward(self.attained, other.attained), inward(self.safe, other.safe)
        gives = [each for each in (self, other) if each.attained == attained or each.safe == safe]
        methods = dict.fromkeys(each.method for each in gives if each.method != "nothing")
        return replace(
            min(gives, key=lambda each: abs(each.safe - each.attained)),
            attained=attained,
            safe=safe,
            method=", with ".join(methods) or "nothing",
        )
