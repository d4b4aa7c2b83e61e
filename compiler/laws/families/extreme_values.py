"""The limits of largest values and of excesses: Gumbel's, and the two generalised families."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws.base import Form
from imprel.compiler.laws.confidence import Sample
from imprel.compiler.laws.densities import Density, exp, log
from imprel.compiler.laws.family import Arguments, Guess
from imprel.compiler.laws.family_kinds import GUMBEL_SD, FixedShape, Placed
from imprel.compiler.laws.numerics import Numbers, score_of_log_hazard
from imprel.compiler.laws.standards import Gumbel, Standard


@dataclass(frozen=True)
class GeneralisedExtreme(Standard):
    shape: Numbers

    def quantile(self, scores: Floats) -> Floats:
        gumbel = Gumbel(-1).quantile(scores)
        return np.where(self._is_gumbel(), gumbel, np.expm1(self.shape * gumbel) / self.shape)

    def score(self, values: Floats) -> Floats:
        return Gumbel(-1).score(self._as_gumbel(values))

    def log_density(self, values: Floats) -> Floats:
        gumbel = self._as_gumbel(values)
        return Gumbel(-1).log_density(gumbel) - self.shape * gumbel

    def ends(self) -> tuple[Numbers, Numbers]:
        end = -1 / np.where(self._is_gumbel(), 1.0, self.shape)
        bounded = ~self._is_gumbel()
        return (
            np.where(bounded & (end < 0), end, -np.inf),
            np.where(bounded & (end > 0), end, np.inf),
        )

    def _is_gumbel(self) -> Numbers:
        return np.abs(self.shape) < 1e-100

    def _as_gumbel(self, values: Floats) -> Floats:
        logs = np.log1p(np.maximum(self.shape * values, -1))
        return np.where(self._is_gumbel(), values, logs / self.shape)


@dataclass(frozen=True)
class GeneralisedPareto(Standard):
    """It is to the exponential what the generalised extreme value law is to the Gumbel."""

    shape: Numbers

    def quantile(self, scores: Floats) -> Floats:
        exponential = -special.log_ndtr(-scores)
        return np.where(
            self._is_flat(), exponential, np.expm1(self.shape * exponential) / self.shape
        )

    def score(self, values: Floats) -> Floats:
        return score_of_log_hazard(np.log(self._as_exponential(values)))

    def log_density(self, values: Floats) -> Floats:
        return -(1 + self.shape) * self._as_exponential(values)

    def ends(self) -> tuple[Numbers, Numbers]:
        bounded = (self.shape < 0) & ~self._is_flat()
        return 0.0, np.where(bounded, -1 / np.where(bounded, self.shape, -1.0), np.inf)

    def _is_flat(self) -> Numbers:
        return np.abs(self.shape) < 1e-100

    def _as_exponential(self, values: Floats) -> Floats:
        product = np.maximum(self.shape * values, -1)
        return np.where(np.abs(product) < 1e-17, values, np.log1p(product) / self.shape)


class GumbelFamily(FixedShape):
    def __init__(self, name: str, synonym: str, sign: int) -> None:
        """`sign` is 1 for minima and -1 for maxima."""
        self.name, self.synonyms, self._sign = name, (synonym,), sign
        self.shape, self.moments = Gumbel(sign), (-sign * np.euler_gamma, GUMBEL_SD)

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        return Density([value * self._sign - exp(value * self._sign)])


class _Generalised(Placed):
    quantiles_need = ("shape",)
    monotone = signed_shape = True

    def _reduced(self, value: Term, shape: Term) -> tuple[Term, Term]:
        """The value that a shape of zero would have in its place; and what must be positive."""
        base = shape * value + 1
        return shape.apply(Op.ABS).apply(Op.LESS, 1e-7).apply(Op.IF, value, log(base) / shape), base


class GeneralisedExtremeFamily(_Generalised):
    name, forms = "gev", (Form(("shape", "loc", "scale")),)
    ways = MappingProxyType({"loc": 1, "shape": 1})

    def standard(self, arguments: Arguments) -> Standard:
        return GeneralisedExtreme(arguments["shape"])

    def standard_moments(self, arguments: Arguments) -> tuple[Numbers, Numbers]:
        shape = arguments["shape"]
        # Nearer to zero the moments cancel, and are those of a Gumbel to as many digits.
        gumbel = np.abs(shape) < 1e-5
        first, second = (
            special.gamma(np.where(shape < 0.5, 1 - x * shape, np.nan)) for x in (1, 2)
        )
        mean = np.where(gumbel, np.euler_gamma, (first - 1) / shape)
        return mean, np.where(gumbel, GUMBEL_SD, np.sqrt(second - first**2) / np.abs(shape))

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        reduced, base = self._reduced(value, given["shape"])
        return Density([(given["shape"] + 1) * reduced * -1, exp(reduced * -1) * -1], [base])

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess:
        return self._by_quartiles(data, room, shape=0.0)


class GeneralisedParetoFamily(_Generalised):
    name, synonyms = "gpd", ("genpareto", "generalised_pareto", "generalized_pareto", "gp")
    forms = (Form(("shape", "scale"), ("loc",)),)
    ways = MappingProxyType({"loc": 1, "shape": 1, "scale": 1})
    has_one_scale = over_threshold = True

    def standard(self, arguments: Arguments) -> Standard:
        return GeneralisedPareto(arguments["shape"])

    def standard_moments(self, arguments: Arguments) -> tuple[Numbers, Numbers]:
        mean = 1 / (1 - arguments["shape"])
        return mean, mean / np.sqrt(1 - 2 * arguments["shape"])

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        reduced, base = self._reduced(value, given["shape"])
        return Density([(given["shape"] + 1) * reduced * -1], [base, value])

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess:
        return Guess({"shape": 0.1, "scale": float(np.median(data.values)) - loc}, {"shape": 0.5})


RECORDS = (
    GumbelFamily("gumbel_max", "gumbel_r", -1),
    GumbelFamily("gumbel_min", "gumbel_l", 1),
    GeneralisedExtremeFamily(),
    GeneralisedParetoFamily(),
)
