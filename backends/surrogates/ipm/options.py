"""The options of the `ipm` backend, read once."""

import enum
from dataclasses import dataclass

from imprel.backends.core.errors import UsageError
from imprel.backends.core.settings import Settings


class Approach(enum.Enum):
    """Approaches 1 to 3 of Sadeghi et al."""

    INDEPENDENT = "independent"
    FOCAL = "focal"
    REWEIGHT = "reweight"


class BasisKind(enum.Enum):
    POLYNOMIAL = "polynomial"
    RADIAL = "radial"


class Loss(enum.Enum):
    PLAIN = "plain"
    WEIGHTED = "weighted"
    TANH = "tanh"


@dataclass(frozen=True)
class PredictorOptions:
    approach: Approach | None
    basis: BasisKind
    loss: Loss
    degree: int | None
    discard: int
    draws: int | None
    reliability: float | None
    confidence: float
    published: bool
    samples: int | None

    @classmethod
    def of(cls, settings: Settings) -> "PredictorOptions":
        given = settings.options
        approach = Approach(given["approach"]) if given["approach"] else None
        basis, loss = BasisKind(given["basis"]), Loss(given["loss"])
        names = ("degree", "discard", "draws", "reliability", "confidence", "published")
        others = {name: given[name] for name in names}
        return cls(approach, basis, loss, samples=settings.samples, **others)

    @property
    def risk(self) -> float:
        return 1 - self.confidence

    def __post_init__(self) -> None:
        if self.draws and self.approach is not Approach.FOCAL:
            raise UsageError("`draws` applies only with `approach=focal`")
        if self.reliability and self.samples:
            raise UsageError(
                "`reliability` picks the number of runs, so give it or `samples`, not both"
            )
        if self.loss is Loss.TANH and self.reliability:
            raise UsageError(
                "with `loss=tanh` the reliability is known only afterwards; give `samples`"
            )
        if self.loss is Loss.TANH and self.discard:
            raise UsageError("`discard` needs a convex loss: `plain` or `weighted`")
