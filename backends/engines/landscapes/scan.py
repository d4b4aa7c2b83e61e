"""A first look over the parameters, for the places where a bound may be extreme."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance
from imprel.backends.engines.importance.design_points import WIDTHS
from imprel.backends.numerics.pattern_search import Point, dips, scan_points
from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.model import Parameter


class Scan:
    """Goes by two signs, which different limit states mislead.

    One is the share of a wide sample that fails, which a small region of failure inverts. The other
    is how near a plain sample comes to failing, which a cliff hides.
    """

    def __init__(self, event_at: Callable[[Point], Event], free: list[Parameter]) -> None:
        self._event_at = event_at
        self._free = free
        # The most extreme point so far.
        self.best: Point = (0.5,) * len(free)

    def anchors(self, normals: Floats, density: int, suggested: Sequence[Point]) -> list[Point]:
        """Points worth a closer look, among its own and those that are suggested."""
        centre, size = self._event_at(self.best), normals.shape[1] // 2
        width = next((each for each in WIDTHS if centre.fails(each * normals).mean() >= 0.15), None)
        sample = np.hstack([(width or 4.0) * normals, normals[:, :size]])
        points = list(dict.fromkeys([*scan_points(len(self.best), density), *suggested]))
        sign = -centre.side.end
        by_share, by_slope = [], []
        for point in points:
            margins = self._event_at(point).margin(sample).clip(-1e150, 1e150)
            low, middle = np.sort(margins[-size:])[[size // 10, size // 2]]
            nearness = -math.atan2(middle, middle - low)
            by_slope.append(sign * nearness)
            by_share.append(sign * (np.count_nonzero(margins[:-size] <= 0) + nearness / 4))
            if by_share[-1] == min(by_share):
                self.best = point
        # Where little fails at any width both signs are weak, so a few corners join them.
        corners = points[1:5] if width is None else []
        found = dips(points, by_share) + dips(points, by_slope, most=2)
        found += sorted(suggested, key=lambda point: by_share[points.index(point)])[:4]
        return list(dict.fromkeys([*found, *self._zoom(sample), points[0], *corners]))

    def _zoom(self, sample: Floats) -> list[Point]:
        """Halve parameters by the range of the limit state over them, which sees any narrow dip."""
        event, free = self._event_at(self.best), self._free
        problem = event.instance.problem
        wanted = _finer_than_a_scan(event.instance) if problem.affords_checks else []
        parameters = {index: problem.model.parameters[index] for index in wanted}
        axes = {index: free.index(each) for index, each in parameters.items() if each in free}
        if not axes:
            return []
        normals = sample[:, np.argsort(np.abs(event.margin(sample)))[:8]]
        cells = dict.fromkeys(axes, (0.0, 1.0))

        def score(trial: dict[int, Ends]) -> float:
            ranges = {index: _part_of(parameters[index], shares) for index, shares in trial.items()}
            margins = Event(event.instance.over(ranges), event.side, event.budget).margin(normals)
            return event.side.end * float(np.clip(margins, -1e300, 1e300).mean())

        for index in list(axes) * (20 if len(axes) <= 4 else 4):
            low, high = cells[index]
            halves = ((low, (low + high) / 2), ((low + high) / 2, high))
            cells = min(({**cells, index: half} for half in halves), key=score)
        middles = {axes[index]: sum(cell) / 2 for index, cell in cells.items()}
        return [tuple(middles.get(axis, value) for axis, value in enumerate(self.best))]


def _finer_than_a_scan(instance: Instance) -> list[int]:
    """The parameters of the formula, and those that move a law by many times its own spread."""
    problem, scores = instance.problem, np.array([-1.0, 1.0])
    found = set(problem.formula_parameters)
    for position, index in enumerate(problem.variables):
        envelope = problem.envelopes[position]
        # An envelope that needs a search is too slow to make again and again.
        if index in problem.searched_variables and envelope.proved:
            low, high = envelope.cut(scores)
            own_low, own_high = instance.laws[position].cut(scores)
            if high[1] - low[0] > 8 * (own_high[1] - own_low[0]):
                found |= problem.model.parameters_in(problem.model.variables[index].law.nodes)
    return sorted(found)


def _part_of(parameter: Parameter, shares: Ends) -> Ends:
    low, high = (parameter.low + each * (parameter.high - parameter.low) for each in shares)
    return low, high
