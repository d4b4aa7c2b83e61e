"""One bound on a probability over all copulas, by the sharpest method that fits each part."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.engines import choice
from imprel.backends.engines.transport.bracket import Bracket
from imprel.backends.engines.transport.refinement import MOST_VARIABLES, Transport
from imprel.backends.engines.transport.sums import of_sum
from imprel.backends.engines.transport.trials import by_one_box, by_trials
from imprel.backends.structure.parts import Part, Split, Structure
from imprel.compiler.arrays import Floats
from imprel.compiler.copulas.unknown import Unknown


def members_of(problem: Problem) -> list[int]:
    """The random variables that its unknown copulas join."""
    joined = {index for each in problem.unknown for index in each.variables}
    return [x for x in problem.variables if x in joined and problem.model.variables[x].law.random]


def is_positive(problem: Problem) -> bool:
    copulas = [each.copula for each in problem.unknown]
    return len(copulas) == 1 and isinstance(copulas[0], Unknown) and copulas[0].positive


def frechet(chances: Floats, needed: int, side: Side) -> float:
    """The extreme chance that so many events happen. For one or all it is Frechet's bound."""
    if side is Side.UPPER:
        sums = np.cumsum(np.sort(chances))[::-1][:needed]
        return min(float((sums / (needed - np.arange(needed))).min()), 1.0)
    sums = np.cumsum(np.sort(chances)[::-1])[needed - 1 :]
    return max(float(((sums - (needed - 1)) / np.arange(1, len(sums) + 1)).max()), 0.0)


class Bounding:
    def __init__(self, instance: Instance, side: Side, width: float, floor: float) -> None:
        """To a relative width, unless the bound is below the floor."""
        self._instance, self._side, self._width, self._floor = instance, side, width, floor
        self._known: dict[Hashable, Bracket] = {}
        # Whether several unknown copulas were taken as one, which is a relaxation.
        self.merged = False

    def whole(self, job: Job) -> Bracket:
        structure = Structure.of(self._instance.problem, self._side)
        root = structure.with_undefined or structure.root
        if any(len(root.random.intersection(x.variables)) < 2 for x in root.problem.unknown):
            # The root keeps a copula even where settled modes took all its variables but one.
            root = root.part(root.system)
        found = self._of(root, job)
        if self._side is Side.UPPER:
            return replace(found, safe=min(found.safe + structure.left_out, 1.0))
        return replace(found, safe=max(found.safe - structure.left_out, 0.0))

    def _of(self, part: Part, job: Job) -> Bracket:
        if (key := part.key(self._instance)) not in self._known:
            self._known[key] = self._bracket(part, job)
        return self._known[key]

    def _each(self, parts: Sequence[Part], job: Job) -> list[Bracket]:
        return [
            self._of(x, job.stage(str(at), 1 / (len(parts) - at))) for at, x in enumerate(parts)
        ]

    def _bracket(self, part: Part, job: Job) -> Bracket:
        side, instance = self._side, self._instance.restricted(part.problem)
        if not part.problem.unknown:
            precise = job.to_precision(self._width / 16)
            return Bracket.of(choice.estimate_side(instance, side, precise), side)
        if not part.whole and (split := part.split()) and not split.exclusive:
            return self._of_independent(split, job)
        self.merged |= len(part.problem.unknown) > 1
        best, cause = Bracket.unknown(side), None
        for attempt in self._attempts(part, instance):
            try:
                best = best.narrowed(attempt(job.stage("attempt", 0.7)), side)
            except OutOfBudgetError as error:
                cause = error.cause
            if best.is_within(self._width, self._floor) or job.budget.interrupted:
                break
        return replace(best, shortfall=best.shortfall or cause)

    def _of_independent(self, split: Split, job: Job) -> Bracket:
        def whole(found: Sequence[Bracket]) -> Bracket:
            return _combined(
                found, lambda x: float(split.combine(x[:, None])[0]), split.description
            )

        found = self._each(split.parts, job.stage("parts", 0.5))
        if whole(found).is_within(self._width, self._floor) or not all(
            each.is_within(self._width, self._floor) for each in found
        ):
            return whole(found)
        # The widths of a product's factors add up.
        finer = Bounding(self._instance, self._side, self._width / (len(found) + 1), self._floor)
        return whole(finer._each(split.parts, job)).narrowed(whole(found), self._side)

    def _attempts(self, part: Part, instance: Instance) -> Iterator[Callable[[Job], Bracket]]:
        problem, side, members = part.problem, self._side, members_of(part.problem)
        positive, is_system = is_positive(problem), bool(part.system.parts) and not part.whole
        separate = is_system and not positive and self._is_separate(part, members)
        if separate:
            yield partial(self._of_system, part, True)
        if len(members) > 2:
            yield partial(of_sum, instance, members, side, self._width)
        if len(members) <= MOST_VARIABLES:
            yield lambda job: Transport(instance, members, side, job, positive=positive).bracket(
                self._width, self._floor
            )
        if is_system and not separate:
            yield partial(self._of_system, part, False)
        if len(members) > 2 and problem.affords_checks:
            if side is Side.UPPER:
                yield lambda _: by_one_box(instance)
            yield partial(by_trials, instance, side)

    def _is_separate(self, part: Part, members: Sequence[int]) -> bool:
        """Whether the copula can put the parts' failures anywhere, each beside the others."""
        sets = [x for each in part.children for x in each.problem.sets if not part.directions[x]]
        random = [index for each in part.children for index in each.random]
        return len(set(sets)) == len(sets) and sorted(random) == sorted(members)

    def _of_system(self, part: Part, separate: bool, job: Job) -> Bracket:
        side, needed = self._side, part.system.needed
        found = self._each(part.children, job)
        whole = _combined(found, lambda x: frechet(x, needed, side), "Fréchet's bounds")
        if separate:
            return whole
        # One mode of a series fails by itself, and a parallel system needs each of them.
        alone = part.system.is_series if side is Side.UPPER else part.system.is_parallel
        pinned = side is Side.UPPER or not part.problem.sets or part.is_pinned
        pick = max if side is Side.UPPER else min
        attained = (
            pick(x.attained for x in found) if alone and pinned else Bracket.unknown(side).attained
        )
        return replace(whole, attained=attained)


def _combined(found: Sequence[Bracket], combine: Callable[[Floats], float], name: str) -> Bracket:
    attained, safe = (
        combine(np.array(x)) for x in zip(*((x.attained, x.safe) for x in found), strict=True)
    )
    leading = max(found, key=lambda each: each.ends[1])
    short = next((each.shortfall for each in found if each.shortfall), None)
    error = leading.standard_error * safe / (leading.ends[1] or 1)
    method = f"{name}; the chief part by {leading.method}"
    return Bracket(attained, safe, method, error, short, leading.doubt, leading.figures)
