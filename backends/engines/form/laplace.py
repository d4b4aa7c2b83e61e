"""The posterior as a normal distribution of the scores, which is Laplace's approximation.

It is exact where the scores are read linearly, with normal errors.
"""

from dataclasses import dataclass

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.engines.posterior.exploration import Explorer
from imprel.backends.numerics.geometry import hessian_of, pair_moves
from imprel.backends.structure.likelihood import Likelihood, Space
from imprel.compiler.arrays import Floats

_MOST_STEPS = 30
# In standard deviations of the posterior: the longest step, and one that ends the steps.
_LONGEST, _SETTLED = 2.0, 1e-5
# In the log likelihood.
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Whitened(Instance):
    """An instance whose standard normal space is moved by `mean + root @ normals`."""

    mean: Floats
    root: Floats

    @classmethod
    def of(cls, plain: Instance, mean: Floats, root: Floats) -> "Whitened":
        own = plain.problem, plain.values, plain.laws, plain.couplings, plain.constants
        return cls(*own, mean, root)

    @property
    def dimension(self) -> int:
        return int(self.root.shape[1])

    def scores(self, normals: Floats) -> dict[int, Floats]:
        return super().scores(self.mean[:, None] + self.root @ normals)

    def restricted(self, part: Problem) -> "Whitened":
        rows = super().rows_of(part)
        return Whitened.of(super().restricted(part), self.mean[rows], self.root[rows])

    def rows_of(self, part: Problem) -> list[int]:
        return list(range(self.dimension))


def laplace(
    likelihood: Likelihood, instance: Instance, end: End, job: Job
) -> tuple[Whitened, float]:
    """With the log evidence, for one end of the likelihood over each box.

    Newton's steps start from the particles of the heaviest peak. Their differences span one
    standard deviation, so that a peak with a flat top still gets its width.
    """
    space, size = Space(likelihood, instance, job.budget), instance.dimension
    if (
        region := Explorer(space, end, job.stage("posterior")).region(likelihood.always)
    ).mixture is None:
        raise likelihood.not_found()
    mean, root = region.points.mean(axis=1), _power(np.atleast_2d(np.cov(region.points)), 0.5)
    moves, log_evidence = pair_moves(size), region.log_mass
    for _ in range(_MOST_STEPS):
        points = mean[:, None] + root @ np.hstack([np.zeros((size, 1)), moves, -moves])
        logs = space.batch(points).logs(likelihood.always, end, _TOLERANCE).enclosing
        if not np.isfinite(logs := logs - (points**2).sum(axis=0) / 2).all():
            break
        ahead, behind = np.split(logs[1:], 2)
        precision = -hessian_of(ahead + behind - 2 * logs[0], size)
        log_evidence = float(logs[0] + np.linalg.slogdet(root)[1])
        stretch = _power(precision, -0.5, least=1 / _LONGEST**2)
        step = stretch @ stretch @ (ahead - behind)[moves.sum(axis=0) == 1] / 2
        length = float(np.linalg.norm(step))
        mean, root = mean + root @ step * min(_LONGEST / (length or 1), 1), root @ stretch
        if max(length, float(np.abs(stretch - np.eye(size)).max())) < _SETTLED:
            break
    return Whitened.of(instance, mean, root), log_evidence


def _power(matrix: Floats, exponent: float, least: float = 1e-30) -> Floats:
    """Of a symmetric matrix, with no eigenvalue taken to be below the `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least) ** exponent) @ vectors.T
