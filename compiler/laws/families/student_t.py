"""Student's family."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws import incomplete
from imprel.compiler.laws.base import Form
from imprel.compiler.laws.confidence import Sample
from imprel.compiler.laws.densities import Density, log, log_gamma
from imprel.compiler.laws.family import Arguments, Guess
from imprel.compiler.laws.family_kinds import Placed
from imprel.compiler.laws.numerics import LOG_HALF, Numbers, log_expm1, softplus
from imprel.compiler.laws.standards import Standard

# Beyond this df, the score of a t is sqrt((df - 1/2) log(1 + t^2/df)) to about score^3/(48 df^2).
_NEARLY_NORMAL = 1e7


@dataclass(frozen=True)
class StudentT(Standard):
    """Worked through df/(df + t^2), which is a beta variable with shapes df/2 and 1/2."""

    df: Numbers

    def quantile(self, scores: Floats) -> Floats:
        size = np.abs(scores)
        both_tails = np.where(
            size < 1,
            -special.ndtri(np.maximum(special.erf(size / math.sqrt(2)), 1e-300)),
            special.ndtri_exp(special.log_ndtr(-size) - LOG_HALF),
        )
        df = np.minimum(self.df, _NEARLY_NORMAL)
        logs = np.log(df) - incomplete.beta_logit_quantile(both_tails, df / 2, 0.5)
        if np.any(self.df > df):
            limit = np.log(self.df) + log_expm1(size * size / (self.df - 0.5))
            logs = np.where(self.df > df, limit, logs)
        return np.sign(scores) * np.exp(0.5 * logs)

    def score(self, values: Floats) -> Floats:
        return np.copysign(self.score_of_log(np.log(np.abs(values))), values)

    def score_of_log(self, logs: Floats) -> Floats:
        """The score of the positive value with this logarithm."""
        df = np.minimum(self.df, _NEARLY_NORMAL)
        both_tails = incomplete.beta_log_below(np.log(df) - 2 * logs, df / 2, 0.5)
        limit = np.sqrt((self.df - 0.5) * softplus(2 * logs - np.log(self.df)))
        return np.where(self.df > df, limit, -special.ndtri_exp(both_tails + LOG_HALF))

    def log_density(self, values: Floats) -> Floats:
        log_df = np.log(self.df)
        decay = 0.5 * (self.df + 1) * softplus(2 * np.log(np.abs(values)) - log_df)
        return -decay - 0.5 * log_df - special.betaln(self.df / 2, 0.5)


class StudentFamily(Placed):
    name, synonyms = "student_t", ("t", "student", "students_t")
    forms, quantiles_need, monotone = (Form(("df", "loc", "scale")),), ("df",), True

    def standard(self, arguments: Arguments) -> Standard:
        return StudentT(arguments["df"])

    def standard_moments(self, arguments: Arguments) -> tuple[Numbers, Numbers]:
        return 0.0, np.sqrt(arguments["df"] / (arguments["df"] - 2))

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        df = given["df"]
        constant = log_gamma(df / 2 + 0.5) - log_gamma(df / 2) - log(df * math.pi) / 2
        return Density([constant, (df / -2 - 0.5) * (value**2 / df + 1).apply(Op.LOG)])

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess:
        return self._by_quartiles(data, room, df=5.0)


RECORDS = (StudentFamily(),)
