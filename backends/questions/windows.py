"""Where the sizes of a design may be safe, however narrow the window between two resonances is.

The sizes are parameters here, and any other parameter is relaxed. It takes the search's own tools:
one widened sample for a rough reliability index, and the formula's peaks.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from imprel.backends.core.boxes import End
from imprel.backends.core.estimate import Job
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Problem, Side
from imprel.backends.engines.base.landscape import Cube
from imprel.backends.engines.base.scanning import BATCHES_OF_A_SCAN
from imprel.backends.numerics.pattern_search import COARSE, FINE, Objective, Point, descend, dips
from imprel.backends.numerics.points import sobol
from imprel.backends.reductions.sketch import soft_count, typical
from imprel.backends.structure.peaks import MOST_TOGETHER, Peaks, restless_laws
from imprel.compiler.arrays import Floats

# The sample of each limit state. It is widened until the requirement lies at this index in it.
_SIZE, _SEEN_AT = 512, 1.8
# The designs whose cost is worked out, and the most of the cheap ones that are then tried.
_COSTED, _TRIED = 4096, 512
# In the index: how far short of the requirement a window may seem, and the dip between two.
_SHORT, _BETWEEN = 1.0, 0.03
_MOST_WINDOWS = 8


class Windows:
    def __init__(
        self, problems: Sequence[Problem], sizes: Sequence[int], side: Side, max_pf: float, job: Job
    ) -> None:
        """A problem for each limit state, all of one model in which the `sizes` are parameters."""
        model, self._side, self._job = problems[0].model, side, job.for_a_search()
        self.cube = Cube({index: model.parameters[index] for index in sizes}, {})
        others = {at: each.ends() for at, each in enumerate(model.parameters) if at not in sizes}
        self._held = {at: low / 2 + high / 2 for at, (low, high) in others.items()}
        self._problems = [
            each.in_model(each.model.narrowed(others, relaxed=True)).variant(bisections=0)
            for each in problems
        ]
        self._index = -float(special.ndtri(max_pf))
        self._width = max(self._index / _SEEN_AT, 1.0)
        self._shortage = Objective(self._short_by)

    def cheaper(self, cost: Callable[[Point], float], ceiling: float, best: Point) -> list[Point]:
        """A design in each window but that of the `best` so far, the cheapest first."""
        dimension, budget = len(best), self._job.budget
        count = min(_TRIED, BATCHES_OF_A_SCAN // 2 // len(self._problems))
        spread = sobol(dimension, 0, None)(_COSTED if dimension > 1 else 2 * _TRIED)
        spread = np.clip(1.1 * spread - 0.05, 0, 1).T.tolist()
        points = [each for each in dict.fromkeys(map(tuple, spread)) if cost(each) < ceiling]
        points = points[:count] + [each for each in self._peaks(best) if cost(each) < ceiling]
        if not points:
            return []
        within = Objective(lambda at: self._shortage(at) if cost(at) < ceiling else math.inf)
        found, most = list[Point](), budget.spent[0] + 2 * BATCHES_OF_A_SCAN
        for start in dips(points, list(map(within, points)), 4 * _MOST_WINDOWS):
            if budget.spent[0] < most and self._is_apart(start, [best, *found]):
                top = descend(within, start, COARSE / 2, FINE)
                found += [top] * self._is_apart(top, [best, *found])
        found.sort(key=within)
        # The index is rough, so the safest is worth a try however short it seems.
        near = found[:1] + [each for each in found[1:] if within(each) < _SHORT]
        return sorted(near, key=cost)[:_MOST_WINDOWS]

    def _is_apart(self, point: Point, others: Sequence[Point]) -> bool:
        """Whether a less safe design lies between it and each of the others."""

        def is_apart(other: Point) -> bool:
            worst = max(self._shortage(point), self._shortage(other)) + _BETWEEN
            line = np.linspace(point, other, 14)[1:-1].tolist()
            return any(self._shortage(tuple(each)) > worst for each in line)

        return all(map(is_apart, others))

    def _short_by(self, point: Point) -> float:
        """By how much the least reliability index is below the required one, roughly."""
        values, indices = {**self._held, **self.cube.values(point)}, []
        for problem, (middle, offsets) in zip(self._problems, self._typical, strict=True):
            event = Event(problem.fixing(values), self._side, self._job.budget)
            margins = event.margin(middle + self._width * offsets)
            share = min(max(soft_count(margins) / len(margins), 1e-30), 1 - 1e-9)
            indices.append(-self._width * float(special.ndtri(share)))
        return self._index - min(indices)

    def _peaks(self, best: Point) -> list[Point]:
        """Where each limit state's formula is safest, along each size through a design."""
        found, free = [], {index: each.ends() for index, each in self.cube.free.items()}
        shares = dict(zip(free, best, strict=True))
        for problem, (middle, _) in zip(self._problems, self._typical, strict=True):
            instance = problem.fixing({**self._held, **self.cube.values(best)})
            graph, node = problem.model.graph, problem.quantity.node
            laws = restless_laws(instance, free) if len(free) <= MOST_TOGETHER else {}
            peaks = Peaks(instance, graph, node, End.GREATEST, middle, free, laws, self._job.budget)
            moves = [{at: x} for at in peaks.parameters for x in peaks.along(at, shares)[0]]
            found += [tuple({**shares, **each}.values()) for each in moves + peaks.deepest({})]
        return found

    @cached_property
    def _typical(self) -> list[tuple[Floats, Floats]]:
        values = {**self._held, **self.cube.values(self.cube.centre)}
        return [typical(each.fixing(values), _SIZE, self._job) for each in self._problems]
