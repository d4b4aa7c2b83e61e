"""Where in each box a response is run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.boxes import Boxes
from imprel.backends.core.budget import Budget
from imprel.backends.core.runs import run_points
from imprel.backends.core.streams import Stream
from imprel.backends.surrogates.ipm.program import TrainingSet
from imprel.backends.surrogates.ipm.surrogate import Response
from imprel.compiler.arrays import Floats

# The chance of each end of a side. Extremes are mostly at corners, which a uniform draw misses.
_AT_EACH_END = 0.4


@dataclass(frozen=True)
class BoxSampler:
    """Independent draws in a box. The sides with a declared direction move as one."""

    response: Response
    # The rows of the wide inputs: those with a direction, and the rest.
    directed: dict[int, int]
    undirected: list[int]
    draws: int
    # Whether the predictor is a function of the point that was run, rather than of its box.
    of_points: bool

    @classmethod
    def of(
        cls, response: Response, wide: Sequence[bool], draws: int, of_points: bool
    ) -> "BoxSampler":
        rows = [row for row, position in enumerate(response.positions) if wide[position]]
        directed = {row: way for row in rows if (way := response.directions[row])}
        undirected = [row for row in rows if row not in directed]
        draws = draws if undirected else min(draws, 1 + bool(directed))
        return cls(response, directed, undirected, draws, of_points)

    @property
    def exact(self) -> bool:
        """Whether the runs are at the extremes of every box."""
        return not self.undirected and self.draws == 1 + bool(self.directed)

    @property
    def corner_chance(self) -> float:
        """The chance that a box is run at any one corner that could hold an extreme."""
        once = _AT_EACH_END ** len(self.undirected) / (1 + bool(self.directed))
        return 1.0 if self.exact else float(-np.expm1(self.draws * np.log1p(-once)))

    @property
    def runs(self) -> int:
        """What one box costs at most."""
        points = [False] * len(self.response.positions)
        return self.draws * self.response.problem.range.calls_per_box(points)

    def inputs(self, boxes: Boxes, stream: Stream) -> Floats:
        """What the predictor is given for each box."""
        return self._points(boxes, stream) if self.of_points else self.response.middles(boxes)

    def observe(self, boxes: Boxes, stream: Stream, budget: Budget) -> TrainingSet:
        """One batch of runs. A box with a run that gave no finite value has NaN for its ends."""
        values = run_points(self.response.problem, self._points(boxes, stream), budget)
        values = np.where(np.isfinite(values), values, np.nan).reshape(-1, self.draws)
        return TrainingSet(self.inputs(boxes, stream), values.min(axis=1), values.max(axis=1))

    def _points(self, boxes: Boxes, stream: Stream) -> Floats:
        low, high = (np.repeat(end, self.draws, axis=1) for end in self.response.sides(boxes))
        shares = self._shares(boxes.count * self.draws, stream)
        with np.errstate(invalid="ignore", over="ignore"):
            inside = np.clip(low + shares * (high - low), low, high)
        return np.where(shares <= 0, low, np.where(shares >= 1, high, inside))

    def _shares(self, count: int, stream: Stream) -> Floats:
        shared = self.response.shared_inputs
        uniforms = stream.generator().random((count, (shared or len(self.undirected)) + 1)).T
        if shared:
            # Every mode is run at the same point of the box.
            uniforms = uniforms[[0, *(1 + self.response.positions[at] for at in self.undirected)]]
        shares = np.zeros((len(self.response.positions), count))
        shares[self.undirected] = (uniforms[1:] - _AT_EACH_END) / (1 - 2 * _AT_EACH_END)
        raised = np.arange(count) % 2 == 1 if self.exact else uniforms[0] < 0.5
        for row, way in self.directed.items():
            shares[row] = raised == (way > 0)
        return shares
