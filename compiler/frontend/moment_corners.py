"""Checks that the moments of a law are possible at the ends of its shared parameters."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.operations import Op
from imprel.compiler.frontend.workspace import Workspace
from imprel.compiler.laws import ArgumentRanges, ImpossibleError, MomentsLaw
from imprel.compiler.model import argument_ranges
from imprel.dsl import syntax
from imprel.dsl.source import Fault

# Every corner of this many parameters is tried; their number doubles with each one more.
_MOST_PARAMETERS = 8


def check_moments(workspace: Workspace, law: MomentsLaw, call: syntax.Call) -> None:
    """A shared parameter may be any one of its values, so the moments must be possible at each."""
    parameters = workspace.parameters
    found = {
        index for node in law.nodes for index in workspace.leaves(node, Op.PARAMETER, call.span)
    }
    shared = [index for index in sorted(found) if not parameters[index].enveloped]
    ends = [parameters[index].ends() for index in shared]

    def ranges_at(corner: Sequence[float]) -> ArgumentRanges:
        fixed = dict(zip(shared, corner, strict=True))
        return argument_ranges(workspace.graph.nodes, parameters, fixed)

    many = len(shared) > _MOST_PARAMETERS
    if not shared or (many and _holds_at_every_end(law, workspace.range_of)):
        return
    for corner in _extreme_corners(law, ends, ranges_at) if many else itertools.product(*ends):
        try:
            law.check(ranges_at(corner))
        except ImpossibleError as error:
            pairs = zip(shared, corner, strict=True)
            where = ", ".join(f"{parameters[index].name} = {at:g}" for index, at in pairs)
            raise Fault(call.span, f"at {where}, {error.message}", error.fix) from None
    if many:
        workspace.warn(
            call.span,
            f"these moments could not be shown possible at every end of their {len(shared)} "
            "parameters, and the bounds hold only if they are",
            "write the arguments with fewer parameters, or with each in only one of them",
        )


def _holds_at_every_end(law: MomentsLaw, ranges: ArgumentRanges) -> bool:
    """However many parameters there are, the arguments are few."""
    try:
        for corner in itertools.product(*(set(ranges(node)) for node in law.nodes)):
            law.check(
                {node: (at, at) for node, at in zip(law.nodes, corner, strict=True)}.__getitem__
            )
    except ImpossibleError:
        return False
    return True


def _extreme_corners(
    law: MomentsLaw, ends: Sequence[Ends], ranges_at: Callable[[Sequence[float]], ArgumentRanges]
) -> Iterator[tuple[float, ...]]:
    """For each way to push the arguments up and down, the corner that does so most."""
    low, high = np.array(ends).T
    trials = np.vstack([low, np.where(np.eye(len(ends), dtype=bool), high, low)])
    values = np.array([[ranges_at(row)(node)[0] for node in law.nodes] for row in trials.tolist()])
    with np.errstate(invalid="ignore"):
        changes = values[1:] - values[0]
        effects = np.nan_to_num(changes / np.abs(changes).sum(axis=0))
    ways = itertools.product((-1, 1), repeat=len(law.nodes))
    raised = dict.fromkeys(tuple(effects @ way > 0) for way in ways)
    for each in raised:
        yield tuple(pair[int(up)] for pair, up in zip(ends, each, strict=True))
