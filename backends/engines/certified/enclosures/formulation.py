"""From one event of the model to cells of as few scores as its formula allows."""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from imprel.backends.core.problem import Side
from imprel.backends.engines.certified.cells.integrand import Integrand
from imprel.backends.engines.certified.cells.pivots import conditional_on_cells
from imprel.backends.engines.certified.cells.refinement import Refinement
from imprel.backends.engines.certified.effort import Effort
from imprel.backends.engines.certified.formulas import events
from imprel.backends.engines.certified.formulas.aggregation import aggregated
from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.box_ends import BoxEnds
from imprel.backends.engines.certified.formulas.comparison import Comparison
from imprel.backends.engines.certified.formulas.inputs import Setting, has_atoms, input_terms
from imprel.backends.engines.certified.formulas.normals import rotated
from imprel.backends.engines.certified.formulas.terms import Term
from imprel.backends.engines.certified.formulas.translation import Translation
from imprel.backends.engines.certified.marginals.arithmetic import Arithmetic
from imprel.backends.structure.cells import BEYOND_THE_EDGE
from imprel.backends.structure.parts import Part
from imprel.backends.structure.systems import System
from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.referee import REWRITING


class RefutedError(Exception):
    """No reading of the formula agrees with it at the trial points."""


@dataclass(frozen=True)
class Resolution:
    # In standard deviations: all that lies further out is left in doubt.
    radius: float
    # Of each table of a distribution.
    bins: int
    # Of the sides of the wide inputs that are used in both directions.
    pieces: int


@dataclass
class Tables:
    """What all the enclosures of one run share."""

    effort: Effort
    _known: dict[tuple[float, int], Arithmetic] = field(default_factory=dict)
    _formulated: Counter[Hashable] = field(default_factory=Counter)

    def at(self, resolution: Resolution) -> Arithmetic:
        key = resolution.radius, resolution.bins
        if key not in self._known:
            self._known[key] = Arithmetic(*key, self.effort)
        return self._known[key]

    def is_due_for_a_check(self, part: Part, resolution: Resolution) -> bool:
        """A part is formulated anew for each box of parameters and each finer table, in much the
        same way. So its first formulation at each radius is checked, and ever fewer after that.
        """
        key = part.shape.key, part.side, resolution.radius
        self._formulated[key] += 1
        return self._formulated[key].bit_count() == 1


class Formulation:
    """If it is `tied`, its event is that of boxes that are too wide (`outer`) or too narrow."""

    def __init__(
        self,
        part: Part,
        setting: Setting,
        tables: Tables,
        resolution: Resolution,
        outer: bool,
        reading: int | None = None,
    ) -> None:
        """Unless a `reading` of the formula is given, each is tried and the cheapest is kept."""
        problem = part.problem
        self._algebra = algebra = Algebra(tables.at(resolution), has_atoms(problem))
        inputs = input_terms(algebra, problem, setting)
        self._translation = Translation(algebra, problem.model.graph.nodes, inputs)
        way = 1 if part.side is Side.LOWER else -1
        found: list[_Candidate] = []
        referee = problem.referee if tables.is_due_for_a_check(part, resolution) else None
        for number, margin in self._margins(part.system, reading):
            ends = BoxEnds(algebra, resolution.pieces, outer)
            whole = events.simplified(algebra, ends.of(margin, way))
            for event in self._forms(whole):
                integrand = Integrand(algebra, conditional_on_cells(algebra, event, referee))
                found.append(_Candidate(integrand, ends.open_pieces, number, whole))
                if len(integrand.axes) < 2:
                    break
            if min(map(_cost, found)) < (False, 2):
                break
        found.sort(key=_cost)
        if referee:
            found = _upheld(found, part, Comparison(algebra, problem, inputs), outer)
        integrand, open_pieces, self.reading, _ = found[0]
        self.tied = open_pieces > 0
        self.has_tables = algebra.has_tables
        self.cells = Refinement(integrand)
        self.left_out = algebra.left_out + BEYOND_THE_EDGE if problem.dimension else 0.0

    @property
    def ends(self) -> Ends:
        low, high = self.cells.ends
        return low - self.left_out, high + self.left_out

    @property
    def doubt(self) -> float:
        """That of the cells alone."""
        low, high = self.cells.ends
        return high - low

    def _margins(self, system: System, only: int | None) -> Iterator[tuple[int, Term]]:
        """By its modes, and whole, where `max(a, b)` may be one quantity; then both rewritten."""
        rewritten, seen = cache(self._translation.rewriting), set()
        for number in range(4) if only is None else [only]:
            translation = rewritten() if number > 1 else self._translation
            margin = self._of_system(translation, System(system.node) if number % 2 else system)
            if margin not in seen:
                seen.add(margin)
                yield number, margin

    def _of_system(self, translation: Translation, system: System) -> Term:
        if not system.parts:
            return translation.margin(system.node)
        parts = [self._of_system(translation, each) for each in system.parts]
        return events.system(self._algebra, system.needed, parts)

    def _forms(self, event: Term) -> Iterator[Term]:
        algebra = self._algebra
        yield (event := aggregated(algebra, event))
        for rewrite in (events.with_private_parts_gathered, rotated):
            other = aggregated(algebra, rewrite(algebra, event))
            if len(other.axes) < len(event.axes):
                yield other


class _Candidate(NamedTuple):
    integrand: Integrand
    open_pieces: int
    reading: int
    # The event before any of its scores were merged.
    event: Term


def _upheld(
    found: list[_Candidate], part: Part, comparison: Comparison, outer: bool
) -> list[_Candidate]:
    """From the first candidate on that agrees with the formula as written."""
    for at, each in enumerate(found):
        tied = each.open_pieces > 0
        agrees = comparison.agrees(each.event, part.side, tied and outer, tied and not outer)
        if part.problem.referee.records(REWRITING, agrees):
            return found[at:]
    raise RefutedError


def _cost(found: _Candidate) -> tuple[int, ...]:
    return found.open_pieces > 0, len(found.integrand.axes), found.open_pieces
