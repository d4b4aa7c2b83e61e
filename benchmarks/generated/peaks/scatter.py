"""A random variable that moves a peak, and quadrature over it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre

from benchmarks.generated.draft import Draft
from benchmarks.generated.numerics import FARTHEST_SCORE, Array, normal_density, rounded
from benchmarks.generated.peaks.shapes import Axis

# The greatest standard deviation, as a share of the parameter's range.
WIDEST_SCATTER = 0.03
EDGES = np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 17)
COARSE, FINE = roots_legendre(7), roots_legendre(20)


@dataclass(frozen=True)
class Scatter:
    """A normal error that is added to a parameter, or to its logarithm."""

    # The text of the parameter with its error.
    argument: str
    sd: float
    mean: float = 0.0
    relative: bool = False

    def nodes(
        self, values: Array, knots: Array, rule: tuple[Array, Array] = COARSE
    ) -> tuple[Array, Array, Array]:
        """For each node, the index of its value of the parameter, its argument and its weight."""
        at = values[:, None]
        errors = np.log(np.maximum(knots, 1e-9) / at) if self.relative else knots - at
        inner = np.clip((errors - self.mean) / self.sd, EDGES[0], EDGES[-1])
        edges = np.sort(np.hstack([inner, np.tile(EDGES, (len(values), 1))]))
        rows, panels = np.nonzero(np.diff(edges))
        halves = np.diff(edges)[rows, panels, None] / 2
        scores = edges[rows, panels, None] + halves * (rule[0] + 1)
        errors = self.mean + self.sd * scores
        arguments = at[rows] * np.exp(errors) if self.relative else at[rows] + errors
        weights = halves * rule[1] * normal_density(scores)
        return rows.repeat(len(rule[0])), arguments.ravel(), weights.ravel()


def draw_scatter(draft: Draft, axis: Axis, sd: float) -> Scatter:
    measure, way = axis.measure, draft.pick(["added", "in_law", "factor"])
    if draft.imprecision == "observed" and draft.chance(0.5):
        # One reading as precise as the prior halves the variance.
        prior, reading = rounded(sd * 2**0.5), rounded(sd * draft.uniform(-2, 2))
        error = draft.variable(f"normal(mean=0, sd={measure.text(prior)})", stem="e")
        draft.state(
            f"observe {measure.text(reading)} ~ normal(mean={error}, sd={measure.text(prior)})"
        )
        draft.kinds.add("observed")
        return Scatter(f"({axis.name} + {error})", prior / 2**0.5, reading / 2)
    if way == "factor":
        log_sd = rounded(sd / (axis.low + 0.5))
        factor = draft.variable(f"lognormal(median=1, log_sd={log_sd})", stem="k")
        return Scatter(f"({axis.name}/{factor})", log_sd, relative=True)
    if way == "in_law":
        draft.kinds.add("in_law_and_formula")
        law = f"normal(mean={axis.name}, sd={measure.text(sd)})"
        return Scatter(draft.variable(law, stem="w"), sd)
    error = draft.variable(f"normal(mean=0, sd={measure.text(sd)})", stem="e")
    return Scatter(f"({axis.name} + {error})", sd)
