"""Finds inputs that make little or no difference to any run.

The model says that the response depends on them. If it does, that may be through a mode which
another one hides, as inside a `min`, and nothing is known of how likely that mode is.
"""

import numpy as np

from imprel.backends.core.problem import Problem
from imprel.backends.surrogates.kriging.coordinates import MANY_INPUTS, ends_within
from imprel.backends.surrogates.kriging.experimental_design import ExperimentalDesign
from imprel.backends.surrogates.kriging.progress import FARTHEST_EXPLORED
from imprel.backends.surrogates.kriging.surrogate import Surrogate
from imprel.compiler.arrays import Floats

# A fit gives an idle input less than this share of the effect of the strongest.
_SLIGHT = 0.02
# An idle one is among the weakest few, and one is enough to raise the doubt.
_MOST_SUSPECTS = 4


def idle_inputs(problem: Problem, design: ExperimentalDesign, surrogate: Surrogate) -> list[str]:
    """It takes a run for each weak input, and four for an idle one."""
    points, values = design.defined()
    # A mode in series shows first where the others are safest, and one in parallel where they fail.
    runs = int(values.argmax()), int(values.argmin())
    # So far out that a mode which does not show by then cannot matter.
    far_ends = ends_within(problem, FARTHEST_EXPLORED)

    def is_idle(row: int) -> bool:
        low, high = far_ends[row]
        own = np.arange(len(points))[:, None] == row
        return low < high and all(
            design.probe(np.where(own, end, points[:, [run]]))[0] == values[run]
            for run in runs
            for end in (high, low)
        )

    return [problem.input_labels[x][0] for x in weak_inputs(surrogate, points) if is_idle(x)]


def weak_inputs(surrogate: Surrogate, points: Floats) -> list[int]:
    # Among many inputs, most may well be passed to the solver and never used.
    if len(points) > MANY_INPUTS:
        return []
    effects = _effects(surrogate, points)
    weakest = np.argsort(effects)[:_MOST_SUSPECTS].tolist()
    return sorted(x for x in weakest if effects[x] < _SLIGHT * effects.max())


def _effects(surrogate: Surrogate, points: Floats) -> Floats:
    """How far the surrogate moves when each input alone is swapped among the runs."""
    scaled, mean = surrogate.fit.scaling.coordinates.scale(points), surrogate.fit.process.mean
    swapped = (np.where(own[:, None], scaled[:, ::-1], scaled) for own in np.eye(len(points)) > 0)
    at_runs = mean(scaled)
    return np.array([np.abs(mean(each) - at_runs).mean() for each in swapped])
