"""A margin for a system in which each mode is measured in its own spread.

As written, the mode with the smallest numbers hides the others inside `min`, and a sampler that
follows the margin never finds them.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import Budget
from imprel.backends.core.event import Event, Margins
from imprel.backends.core.problem import Instance
from imprel.backends.structure.parts import Part
from imprel.backends.structure.systems import System
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.expressions.graph import NodeId

# Enough to know a spread to within a fifth, which is all that a guide needs.
_PILOT = 64


def event_of(part: Part, instance: Instance, budget: Budget) -> Event:
    instance = instance.restricted(part.problem)
    if part.system.parts:
        return _SystemEvent(part, instance, budget)
    return Event(instance, part.side, budget)


class _SystemEvent(Event):
    def __init__(self, part: Part, instance: Instance, budget: Budget) -> None:
        super().__init__(instance, part.side, budget)
        self._part = part

    def judge(self, normals: Floats, sign_only: bool = False) -> Margins:
        if sign_only or not normals.shape[1]:
            return super().judge(normals, sign_only)
        self.budget.require(normals.shape[1])
        step = self.instance.chunk
        chunks = [normals[:, at : at + step] for at in range(0, normals.shape[1], step)]
        guide = np.concatenate([self._guide(each) for each in chunks])
        if self._guide_has_the_sign and not np.isnan(guide).any():
            self.budget.charge(len(guide))
            return Margins(guide, *np.zeros((2, len(guide)), dtype=bool))
        found = super().judge(normals, sign_only=self._part.is_pinned)
        # Where the enclosures of the modes are too wide to guide, the formula's own margin does.
        agrees = ((guide <= 0) == (found.margins <= 0)) & ~np.isnan(guide)
        slight = np.where(found.margins <= 0, 0.0, np.maximum(1e-100 * found.margins, 1e-300))
        return replace(found, margins=np.where(agrees, guide, slight))

    @cached_property
    def _guide_has_the_sign(self) -> bool:
        return self._part.is_pinned and not self._part.whole

    def _guide(self, normals: Floats) -> Floats:
        part = self._part
        if not part.spreads:
            pilot = np.random.default_rng(0).standard_normal((self.dimension, _PILOT))
            part.spreads = {node: _spread(each) for node, each in self._modes(pilot).items()}
        modes = self._modes(normals)

        def margin(system: System) -> Floats:
            if not system.parts:
                own, spread = modes[system.node], part.spreads[system.node]
                # The least positive float, by which a strict inequality fails, must stay positive.
                return own / spread + (own > 0) * 1e-300
            rows = np.array([margin(each) for each in system.parts])
            if system.is_series or system.is_parallel:
                return rows.min(axis=0) if system.is_series else rows.max(axis=0)
            ranked = np.partition(rows, system.needed - 1, axis=0)[system.needed - 1]
            return np.where(np.isnan(rows).any(axis=0), np.nan, ranked)

        with np.errstate(all="ignore"):
            return margin(part.system)

    def _modes(self, normals: Floats) -> dict[NodeId, Floats]:
        part, end = self._part, self.side.end
        pairs = zip(self.instance.boxes(normals).sides, part.ways, strict=True)
        sides = [point(side[way != end]) if way else side for side, way in pairs]
        found = (ends[end is End.GREATEST] for ends in part.program.enclose(sides))
        rows = (each if each.ndim else np.full(normals.shape[1], each) for each in found)
        return dict(zip(part.leaves, rows, strict=True))


def _spread(values: Floats) -> float:
    finite = np.sort(values[np.isfinite(values)])
    if not finite.size:
        return 1.0
    quartiles = finite[len(finite) * 3 // 4] - finite[len(finite) // 4]
    return float(quartiles or np.abs(finite).max() or 1.0)
