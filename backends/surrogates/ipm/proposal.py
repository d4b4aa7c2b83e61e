"""The distribution that the training points come from, and how a chance under it carries over.

It is a finite mixture of the model's own distributions, so it suits every law and copula.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from imprel.backends.core.boxes import Boxes
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.core.streams import Stream
from imprel.compiler.arrays import Floats
from imprel.compiler.laws.distributions import PreciseDistribution

# All the corners of six parameters. More would leave each too few of the default 1,000 runs.
_MOST_CORNERS = 64
# All the corners of four parameters. Each costs a sample of density ratios.
CORNERS_CHECKED = 16
# Bounds are mostly attained at corners. A few interior members cover those that are not.
_INTERIOR_MEMBERS = 16
_SHARE_AT_CORNERS = 0.8
# Resolves probabilities to 1/4096, well below the violation of a usual batch.
_RATIO_SAMPLES = 4096


class TrainingDensity:
    def __init__(
        self, problem: Problem, positions: set[int], stream: Stream, only: Instance | None = None
    ) -> None:
        """`positions` are the inputs that reach a predictor. `only` takes the mixture's place."""
        self._problem = problem
        self._stream = stream
        model, first = problem.model, len(problem.variables)
        inner = {problem.variables[at]: at for at in positions if at < first}
        joined = [each for each in problem.dependences if len(inner.keys() & each.variables) > 1]
        laws = {index: model.variables[index].law for index in inner}
        coupled = {index for each in joined for index in each.variables}
        plain = {index for index in inner if laws[index].has_density and index not in coupled}
        # These parameters give no density ratio, so only members with the same value count.
        rigid = {problem.formula_parameters[at - first] for at in positions if at >= first}
        rigid |= model.parameters_in(node for each in joined for node in each.copula.nodes)
        rigid |= model.parameters_in(n for index in inner.keys() - plain for n in laws[index].nodes)
        smooth = plain & problem.searched_variables
        moving = rigid | model.parameters_in(n for index in smooth for n in laws[index].nodes)
        self._smooth = sorted(inner[index] for index in smooth)
        self._rigid = [at for at, index in enumerate(problem.searched) if index in rigid]
        axes = [at for at, index in enumerate(problem.searched) if index in moving]

        corners, interior = _spread(len(axes), stream.branch("members").generator())
        shares = np.zeros((len(corners) + len(interior), len(problem.searched)))
        shares[:, axes] = np.vstack([corners, interior])
        parameters = [model.parameters[index] for index in problem.searched]
        low, high = np.array([(each.low, each.high) for each in parameters]).reshape(-1, 2).T
        values = np.clip((1 - shares) * low + shares * high, low, high)
        self.members = [problem.at(row) for row in values.tolist()]
        self.corners = self.members[: min(len(corners), CORNERS_CHECKED)]
        weights = [_SHARE_AT_CORNERS / len(corners)] * len(corners)
        weights += [(1 - _SHARE_AT_CORNERS) / _INTERIOR_MEMBERS] * len(interior)
        if only:
            self.members, weights = [only], [1.0]
        self._weights = np.array(weights) / sum(weights)
        self.wide = [any(each) for each in zip(*(m.wide for m in self.members), strict=True)]

    def normals(self, count: int, label: str) -> Floats:
        generator = self._stream.branch(label).generator()
        return generator.standard_normal((count, self._problem.dimension)).T

    def draw(self, count: int, label: str) -> Boxes:
        """Independent boxes. A larger batch starts with the smaller, so a journal can be reused."""
        normals = self.normals(count, label)
        uniforms = self._stream.branch(label, "member").generator().random(count)
        picks = np.searchsorted(np.cumsum(self._weights)[:-1], uniforms)
        low, high = np.empty((2, len(self._problem.inputs), count))
        for member in np.unique(picks):
            chosen = picks == member
            for row, side in enumerate(self.members[member].boxes(normals[:, chosen]).sides):
                low[row, chosen], high[row, chosen] = side
        rows = zip(low, high, self.wide, strict=True)
        return Boxes([(start, end if wide else start) for start, end, wide in rows], count)

    def worst_case(self, instance: Instance, chance: float) -> float:
        """It is the most probability that the instance gives a set with this chance in training."""
        masses = self._least_masses(instance)
        return max(chance, float(np.interp(chance, masses, np.linspace(0, 1, len(masses)))))

    def _least_masses(self, instance: Instance) -> Floats:
        """On sets that hold 0, 1/n, ... 1 of the instance's, by the Neyman-Pearson lemma."""
        alike = [
            (weight, member)
            for weight, member in zip(self._weights, self.members, strict=True)
            if all(member.values[at] == instance.values[at] for at in self._rigid)
        ]
        if not self._smooth:
            return np.array([0.0, sum(weight for weight, _ in alike)])
        generator = self._stream.branch("ratios").generator()
        points = [
            instance.laws[at].cut(generator.standard_normal(_RATIO_SAMPLES))[0]
            for at in self._smooth
        ]
        own, ratios = self._log_density(instance, points), np.zeros(_RATIO_SAMPLES)
        with np.errstate(over="ignore", invalid="ignore"):
            for weight, member in alike:
                ratios += weight * np.exp(self._log_density(member, points) - own)
        ratios = np.sort(np.nan_to_num(ratios, nan=0.0, posinf=_RATIO_SAMPLES))
        return np.append(0.0, np.cumsum(ratios) / _RATIO_SAMPLES)

    def _log_density(self, instance: Instance, points: Sequence[Floats]) -> Floats:
        total = np.zeros(_RATIO_SAMPLES)
        for at, values in zip(self._smooth, points, strict=True):
            law = instance.laws[at]
            assert isinstance(law, PreciseDistribution)
            total += law.log_density(values)
        return total


def _spread(axes: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """Corners of the unit cube, in random order, and a Latin hypercube inside it."""
    if not axes:
        return np.zeros((1, 0)), np.zeros((0, 0))
    if 2**axes <= _MOST_CORNERS:
        corners = generator.permutation(list(itertools.product((0.0, 1.0), repeat=axes)))
    else:
        corners = generator.integers(0, 2, (_MOST_CORNERS, axes)).astype(float)
    levels = (np.arange(_INTERIOR_MEMBERS) + 0.5) / _INTERIOR_MEMBERS
    return corners, np.column_stack([generator.permutation(levels) for _ in range(axes)])
