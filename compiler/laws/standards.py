"""A family that has a location and a scale, at location 0 and scale 1; and the two commonest.

Shapes may be arrays. `score` and `log_density` need only be right strictly inside `ends`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from imprel.compiler.arrays import Floats
from imprel.compiler.laws.numerics import (
    LOG_ROOT_TWO_PI,
    Numbers,
    log_hazard,
    score_of_log_hazard,
)


class Standard(ABC):
    @abstractmethod
    def quantile(self, scores: Floats) -> Floats: ...

    @abstractmethod
    def score(self, values: Floats) -> Floats: ...

    @abstractmethod
    def log_density(self, values: Floats) -> Floats: ...

    def ends(self) -> tuple[Numbers, Numbers]:
        return -math.inf, math.inf


class PositiveStandard(Standard):
    def ends(self) -> tuple[Numbers, Numbers]:
        return 0.0, math.inf


@dataclass(frozen=True)
class Normal(Standard):
    def quantile(self, scores: Floats) -> Floats:
        return scores

    def score(self, values: Floats) -> Floats:
        return values

    def log_density(self, values: Floats) -> Floats:
        return -0.5 * values * values - LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class Gumbel(Standard):
    # 1 for minima and -1 for maxima.
    sign: int

    def quantile(self, scores: Floats) -> Floats:
        return self.sign * log_hazard(self.sign * scores)

    def score(self, values: Floats) -> Floats:
        return self.sign * score_of_log_hazard(self.sign * values)

    def log_density(self, values: Floats) -> Floats:
        return self.sign * values - np.exp(self.sign * values)
