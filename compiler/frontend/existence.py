"""Shows that a law or a copula exists at all values of the parameters in its arguments.

Ranges taken one argument at a time forget that `c - 1` and `c + 1` move together. Here they are
narrowed by monotonicity, an order between two arguments is read from their difference, and the
parameters are bisected where that is not enough.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

from imprel.compiler.arrays import Ends
from imprel.compiler.copulas import Copula
from imprel.compiler.expressions.derivatives import gradient
from imprel.compiler.expressions.enclosure import Program, as_ends, interval
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.structure import direction_of, path_counts
from imprel.compiler.frontend.values import Scalar
from imprel.compiler.frontend.workspace import Workspace
from imprel.compiler.laws import FAMILIES, ArgumentRanges, ImpossibleError, Law
from imprel.compiler.laws.base import Order
from imprel.compiler.laws.checks import require_defined
from imprel.compiler.laws.subdivided import SubdividedLaw
from imprel.dsl import syntax
from imprel.dsl.hints import decimal_comma_fix
from imprel.dsl.limits import MAX_PIECES
from imprel.dsl.source import Fault, Span

# The range of each parameter, by its index in the model.
_Box: TypeAlias = Mapping[int, Ends]
Piece: TypeAlias = dict[NodeId, Ends]

# Corners only find a counterexample early; bisection is the proof. These cover four parameters.
_MOST_CORNERS = 16
# The fixed charge for one box against MAX_EXPANSION, so that a hard proof cannot run for long.
_COST = 100


def check_fixed(workspace: Workspace, value: Scalar) -> None:
    """An argument of a copula may mention parameters, but no variable."""
    if workspace.is_random(value.node):
        variable = workspace.variables[workspace.leaves(value.node, Op.VARIABLE, value.span)[0]]
        message = f"this argument depends on the variable `{variable.name}`"
        fix = "use constants and parameters here, and combine variables in a formula"
        raise Fault(value.span, message, fix)
    check_defined(workspace, value)


def check_defined(workspace: Workspace, value: Scalar) -> None:
    """One that mentions a variable may be undefined in some outcomes, as any formula may."""
    node = value.node
    if workspace.is_random(node):
        workspace.range_of(node)  # refuses a black box
        return
    try:
        _subdivide(
            workspace, value.span, [node], lambda ranges: require_defined("", ranges(node), None)
        )
    except ImpossibleError:
        message = f"`{value.span.quote}` may be undefined for some values of its parameters"
        raise Fault(value.span, message) from None


def checked(workspace: Workspace, law: Law, call: syntax.Call) -> Law:
    """The law, or if it exists only by subdividing its parameters, its `SubdividedLaw`."""
    if law not in workspace.subdivided:
        if not (pieces := check_possible(workspace, law, call)):
            return law
        workspace.subdivided[law] = SubdividedLaw(law, tuple(pieces))
    return workspace.subdivided[law]


def check_possible(
    workspace: Workspace, subject: Law | Copula, call: syntax.Call
) -> list[Piece] | None:
    """The pieces on which it exists, if the plain ranges of its arguments do not show that."""
    orders = subject.orders if isinstance(subject, Law) else ()
    try:
        return _subdivide(workspace, call.span, subject.nodes, subject.check, orders)
    except ImpossibleError as error:
        family = FAMILIES.get(call.function.name)
        given = dict(zip(family.positional if family else (), call.positional, strict=False))
        given |= {keyword.name.name: keyword.value for keyword in call.keywords}
        span = given.get((error.argument or "").rstrip("2"), call).span
        raise Fault(span, error.message, error.fix or decimal_comma_fix(span)) from None


def _subdivide(
    workspace: Workspace,
    span: Span,
    nodes: Sequence[NodeId],
    check: Callable[[ArgumentRanges], None],
    orders: Sequence[Order] = (),
) -> list[Piece] | None:
    """Boxes of arguments on which the check holds, or None if it holds on their plain ranges.

    Raises ImpossibleError if it fails at some values of the parameters, or cannot be settled.
    """
    try:
        check(workspace.range_of)
    except ImpossibleError as error:
        graph = workspace.graph.nodes
        paths = path_counts(graph, nodes)
        workspace.spend(len(paths), span)
        shared = (graph[node] for node in sorted(paths) if paths[node] > 1)
        if repeated := [int(each.value) for each in shared if each.op is Op.PARAMETER]:
            return _Proof(workspace, span, nodes, check, orders, repeated).pieces(error)
        raise
    return None


class _ArgumentFormula:
    """A formula of parameters, enclosed exactly wherever it is monotone in each."""

    def __init__(self, builder: GraphBuilder, root: NodeId) -> None:
        leaves = [n for n in builder.reachable([root]) if builder.nodes[n].op is Op.PARAMETER]
        self.indices = [int(builder.nodes[leaf].value) for leaf in leaves]
        self.value = Program(builder.nodes, leaves, [root])
        slopes = gradient(builder, root, leaves)
        self.slopes = Program(builder.nodes, leaves, slopes)

    def over(self, box: _Box) -> Ends:
        ranges = [box[index] for index in self.indices]
        plain = self._enclose(ranges)
        if not all(map(math.isfinite, plain)):
            return plain
        slopes = map(as_ends, self.slopes.enclose([interval(*ends) for ends in ranges]))
        ways = [direction_of(slope) for slope in slopes]

        def end(side: int) -> float:
            pairs = zip(ranges, ways, strict=True)
            pinned = [(ends[::way][side],) * 2 if way else ends for ends, way in pairs]
            return self._enclose(pinned)[side]

        low, high = sorted((end(0), end(1)))
        return low, high

    def _enclose(self, ranges: Sequence[Ends]) -> Ends:
        return as_ends(self.value.enclose([interval(*ends) for ends in ranges])[0])


class _Proof:
    def __init__(
        self,
        workspace: Workspace,
        span: Span,
        nodes: Sequence[NodeId],
        check: Callable[[ArgumentRanges], None],
        orders: Sequence[Order],
        repeated: list[int],
    ) -> None:
        self.workspace, self.span, self.check = workspace, span, check
        self.orders, self.repeated = orders, repeated
        # A graph of its own, so that derivatives do not grow the model's.
        builder, graph = GraphBuilder(), workspace.graph
        copies = {
            x: builder.parameter(int(graph.nodes[x].value)) for x in workspace.leaves_in(*nodes)
        }
        builder.copy(graph.nodes, graph.reachable(nodes), copies)
        self.cost = _COST + len(copies) * len(nodes)
        workspace.spend(self.cost, span)
        self.arguments = {node: _ArgumentFormula(builder, copies[node]) for node in nodes}
        self.gaps = [
            _ArgumentFormula(
                builder, builder.apply(Op.SUBTRACT, copies[each.high], copies[each.low])
            )
            for each in orders
        ]
        self.whole = {
            index: workspace.parameters[index].ends()
            for formula in self.arguments.values()
            for index in formula.indices
        }

    def pieces(self, doubt: ImpossibleError) -> list[Piece]:
        corners = itertools.product(*(self.whole[index] for index in self.repeated))
        for corner in itertools.islice(corners, _MOST_CORNERS):
            self._at(self.whole, corner)
        found: list[Piece] = []
        waiting = deque[_Box]([self.whole])
        while waiting:
            box = waiting.popleft()
            middle = self._at(box, [sum(box[index]) / 2 for index in self.repeated])
            piece = self._ranges(box)
            if self._holds(box, piece, middle):
                found.append(piece)
            else:
                waiting += self._halves(box)
            if len(found) + len(waiting) > MAX_PIECES:
                names = ", ".join(f"`{self._name(index)}`" for index in self.repeated[:6])
                message = f"this could not be shown to hold at every value of {names}"
                fix = f"narrow {names}, or write the arguments so that each is there only once"
                raise ImpossibleError(f"{message}: {doubt.message}", doubt.argument, fix)
        return found

    def _name(self, index: int) -> str:
        return self.workspace.parameters[index].name

    def _ranges(self, box: _Box) -> Piece:
        self.workspace.spend(self.cost, self.span)
        return {node: formula.over(box) for node, formula in self.arguments.items()}

    def _at(self, box: _Box, values: Sequence[float]) -> Piece:
        """With the repeated parameters fixed the ranges are exact, so a failure is a true one."""
        fixed = dict(zip(self.repeated, values, strict=True))
        piece = self._ranges({**box, **{index: (at, at) for index, at in fixed.items()}})
        try:
            self.check(piece.__getitem__)
        except ImpossibleError as error:
            shown = itertools.islice(fixed.items(), 6)
            where = ", ".join(f"{self._name(index)} = {at:g}" for index, at in shown)
            raise ImpossibleError(
                f"at {where}, {error.message}", error.argument, error.fix
            ) from None
        return piece

    def _holds(self, box: _Box, piece: Piece, middle: Piece) -> bool:
        ranges = dict(piece)
        for order, gap in zip(self.orders, self.gaps, strict=True):
            least = 0.0 if order.low == order.high else gap.over(box)[0]
            finite = all(map(math.isfinite, (*piece[order.low], *piece[order.high])))
            if not (finite and (least > 0 if order.strict else least >= 0)):
                return False
            # These two need only be in order, as just shown, so check them at the box's middle.
            ranges |= {node: middle[node] for node in (order.low, order.high)}
        try:
            self.check(ranges.__getitem__)
        except ImpossibleError:
            return False
        return True

    def _halves(self, box: _Box) -> Iterator[_Box]:
        def share(index: int) -> float:
            return (box[index][1] - box[index][0]) / (self.whole[index][1] - self.whole[index][0])

        index = max(self.repeated, key=share)
        low, high = box[index]
        for ends in ((low, (low + high) / 2), ((low + high) / 2, high)):
            yield {**box, index: ends}
