"""The families of distributions, and the ways to give their arguments."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from types import MappingProxyType


@dataclass(frozen=True)
class Form:
    """One way to give arguments."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()

    def accepts(self, names: Collection[str]) -> bool:
        return set(self.required) <= set(names) <= {*self.required, *self.optional}


@dataclass(frozen=True)
class Family:
    name: str
    forms: tuple[Form, ...]
    # The arguments that may be given without their names, in order.
    positional: tuple[str, ...] = ()


SPREADS = ("sd", "cov", "var")

_UNIT_POWERS = {
    **dict.fromkeys(("mean", "sd", "loc", "scale", "lower", "upper", "mode", "median"), 1),
    "var": 2,
    "rate": -1,
}


def unit_power(argument_name: str) -> int:
    """The power of the variable's unit that an argument has."""
    return _UNIT_POWERS.get(argument_name, 0)


def _by_moments(*optional: str) -> tuple[Form, ...]:
    return tuple(Form(("mean", spread), optional) for spread in SPREADS)


_LOC_SCALE = (*_by_moments(), Form(("loc", "scale")))
_SHAPE_SCALE = (*_by_moments("loc"), Form(("shape", "scale"), ("loc",)))
_ALL = (
    Family("normal", _by_moments(), ("mean", "sd")),
    Family("lognormal", (*_by_moments(), Form(("log_mean", "log_sd")), Form(("median", "log_sd")))),
    Family("gumbel_max", _LOC_SCALE),
    Family("gumbel_min", _LOC_SCALE),
    Family("logistic", _LOC_SCALE),
    Family("weibull", _SHAPE_SCALE),
    Family("frechet", _SHAPE_SCALE),
    Family("gamma", _SHAPE_SCALE),
    Family("exponential", (Form(("rate",)), Form(("mean",)), *_by_moments())),
    Family("rayleigh", (Form(("scale",)), Form(("mean",)), *_by_moments())),
    Family("uniform", (Form(("lower", "upper")), *_by_moments()), ("lower", "upper")),
    Family("beta", (*_by_moments("lower", "upper"), Form(("a", "b"), ("lower", "upper")))),
    Family("triangular", (Form(("lower", "mode", "upper")),)),
    Family("student_t", (Form(("df", "loc", "scale")),)),
    Family("gev", (Form(("shape", "loc", "scale")),)),
)
FAMILIES: Mapping[str, Family] = MappingProxyType({family.name: family for family in _ALL})
