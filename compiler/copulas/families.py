"""The families of copulas, and the ways to give their arguments."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType

import numpy as np

from imprel.compiler.copulas.archimedean import Archimedean
from imprel.compiler.copulas.base import Copula, Coupling
from imprel.compiler.copulas.elliptical import Elliptical, Matrix
from imprel.compiler.copulas.unknown import Unknown
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges, Form, ImpossibleError

_BY_THETA = (Form(("theta",)), Form(("kendall",)))
COPULA_FORMS: Mapping[str, tuple[Form, ...]] = MappingProxyType(
    {
        "gaussian": tuple(Form((each,)) for each in ("corr", "kendall", "spearman", "pearson")),
        "student_t": (Form(("corr", "df")), Form(("kendall", "df"))),
        "frank": _BY_THETA,
        "clayton": _BY_THETA,
        "gumbel": _BY_THETA,
        **dict.fromkeys(("comonotone", "unknown", "positive"), (Form(()),)),
    }
)


def make_copula(family: str, size: int, arguments: Mapping[str, NodeId | Matrix]) -> Copula:
    """The front end has checked the size, the arguments' names and the shape of any matrix."""
    if family == "comonotone":
        return Comonotone(size)
    if family in ("unknown", "positive"):
        return Unknown(size, family == "positive")
    name = next(name for name in arguments if name != "df")
    strength, df = arguments[name], arguments.get("df")
    assert not isinstance(df, tuple)
    if family in ("gaussian", "student_t"):
        return Elliptical(size, name, strength, df)
    if isinstance(strength, tuple):
        raise ImpossibleError(
            f"{name} of a {family} copula is one number, not a matrix",
            name,
            "for a matrix, use a gaussian or student_t copula",
        )
    return Archimedean(size, family, name, strength)


@dataclass(frozen=True)
class Comonotone(Copula):
    """All the variables share one score."""

    size: int

    nodes = ()
    inputs = 1

    def check(self, ranges: ArgumentRanges) -> None:
        """It has no arguments, so it always exists."""

    def bind(self, value: Callable[[NodeId], float]) -> Coupling:
        return partial(np.repeat, repeats=self.size, axis=0)
