"""A first look over the parameters, for the places where a probability may be extreme."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from imprel.backends.core.boxes import GUIDE
from imprel.backends.core.errors import Stop
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance, ParameterValues, Side
from imprel.backends.engines.base.branching import Extreme, Ranges
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.backends.engines.base.landscape import Cube
from imprel.backends.engines.base.scanning import scanned
from imprel.backends.engines.importance.design_points import WIDTHS
from imprel.backends.numerics.pattern_search import Point, dips
from imprel.compiler.arrays import Floats

# For each of up to four parameters: enough steps to halve it about forty times.
_BRANCHING_STEPS = 160
# Of a nearness to failure that runs from 0 to 1, a gain below this is not worth a branch.
_SLIGHT = 1e-3
# Branching narrows the ranges itself, so their enclosures may be rough.
_BISECTIONS = 2


def hints_from(
    event_at: Callable[[ParameterValues], Event], cube: Cube, normals: Floats, room: float
) -> list[ParameterValues]:
    """The likeliest first. `room` is the calls that the whole search may make."""
    centre, size = event_at(cube.values(cube.centre)), normals.shape[1] // 2
    width = next((each for each in WIDTHS if centre.fails(each * normals).mean() >= 0.15), None)
    sample, sign = np.hstack([(width or 4.0) * normals, normals[:, :size]]), -centre.side.end

    @cache
    def loss(point: Point) -> float:
        """From the failures of the wide sample. How near the plain one comes decides a tie."""
        margins = event_at(cube.values(point)).margin(sample).clip(-1e150, 1e150)
        low, middle = np.sort(margins[-size:])[[size // 10, size // 2]]
        failures = int(np.count_nonzero(margins[:-size] <= 0))
        return sign * (failures - math.atan2(middle, middle - low) / 4)

    points = scanned(loss, len(cube.free), centre.budget, room)
    found = dips(points, list(map(loss, points)))
    best = cube.values(found[0])
    found.append(cube.point({**best, **_by_branching(event_at(best), cube, sample)}))
    # Where little fails at any width the scan is a weak guide, so a few corners join them.
    found += points[: 5 if width is None else 1]
    return [cube.values(each) for each in dict.fromkeys(found)]


def _by_branching(event: Event, cube: Cube, sample: Floats) -> ParameterValues:
    """Branches by the range of the limit state over the parameters, which sees any narrow dip."""
    wanted = _finer_than_a_scan(event.instance) if event.instance.problem.affords_checks else []
    if not (whole := {index: cube.free[index].ends() for index in wanted if index in cube.free}):
        return {}
    sizes = np.abs(event.margin(sample))
    normals, scale = sample[:, np.argsort(sizes)[:8]], float(np.median(sizes).clip(1e-300, 1e300))
    rough = event.instance.problem.variant(bisections=_BISECTIONS).at(event.instance.values)

    def nearness(ranges: Ranges) -> float:
        ends = rough.over(ranges).charged(normals, event.side.end, GUIDE, event.budget)
        return float(np.arctan2(scale, ends.enclosing).mean()) / math.pi

    found = Extreme(
        whole, lambda ranges: _Nearness(event.side, partial(nearness, ranges)), event.side
    )
    while found.steps < _BRANCHING_STEPS * min(len(whole), 4):
        found.step()
        if found.halt or found.width < _SLIGHT:
            break
    return found.attained


class _Nearness(Enclosure):
    """How near some points come to failing, over ranges of parameters. One step settles it."""

    method = "the range of the limit state"

    def __init__(self, side: Side, value: Callable[[], float]) -> None:
        super().__init__(side)
        self._value = value

    def _step(self) -> None:
        self.low = self.high = self._value()
        self.halt = Stop.SAMPLES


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
