"""Carries a density from one value of the parameters to another."""

import numpy as np

from imprel.backends.core.problem import Instance
from imprel.backends.numerics.mixture import Mixture
from imprel.compiler.laws.distributions import clip_scores

# In standard deviations: small beside any bend of the map from old scores to new.
_STEP = 1e-3


def carried(mixture: Mixture, old: Instance, new: Instance) -> Mixture:
    """The density is moved so that each variable keeps its values, and not its scores."""
    problem = old.problem
    means, stretches = mixture.means.copy(), np.ones(mixture.means.shape)
    for index, before, after in zip(problem.variables, old.laws, new.laws, strict=True):
        has_density = problem.model.variables[index].law.has_density
        if index in problem.axes and has_density and before is not after:
            axis = problem.axes[index]
            here, beside = (
                clip_scores(after.scores_of(before.cut(means[:, axis] + step)[0], 0))
                for step in (0, _STEP)
            )
            means[:, axis] = here
            stretches[:, axis] = np.where(beside > here, (beside - here) / _STEP, 1)
    if np.array_equal(means, mixture.means):
        return mixture
    rows = zip(mixture.components, means, stretches.round(3), strict=True)
    components = [each.mapped(np.diag(stretch), mean) for each, mean, stretch in rows]
    return Mixture(components, mixture.shares, mixture.sharp)
