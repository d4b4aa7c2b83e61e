"""The logistic family."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws.densities import Density, log
from imprel.compiler.laws.family_kinds import FixedShape
from imprel.compiler.laws.numerics import softplus
from imprel.compiler.laws.standards import Standard


@dataclass(frozen=True)
class Logistic(Standard):
    def quantile(self, scores: Floats) -> Floats:
        small = special.log_ndtr(-np.abs(scores))
        return np.copysign(np.log1p(-np.exp(small)) - small, scores)

    def score(self, values: Floats) -> Floats:
        return np.copysign(special.ndtri_exp(-softplus(np.abs(values))), values)

    def log_density(self, values: Floats) -> Floats:
        return -softplus(values) - softplus(-values)


class LogisticFamily(FixedShape):
    name = "logistic"
    shape, moments = Logistic(), (0.0, math.pi / math.sqrt(3))

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        return Density([log((value / 2).clipped(-600, 600).apply(Op.COSH) * 2) * -2])


RECORDS = (LogisticFamily(),)
