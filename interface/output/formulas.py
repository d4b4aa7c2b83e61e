"""Nodes of a model's graph, written as formulas."""

from collections.abc import Sequence

from imprel.compiler.expressions.graph import Node, NodeId, between
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.special import specials
from imprel.compiler.model import ModelIR
from imprel.output.numbers import number

_PRECEDENCE = {
    Op.OR: 1,
    Op.AND: 2,
    Op.LESS: 3,
    Op.LESS_EQUAL: 3,
    Op.ADD: 4,
    Op.SUBTRACT: 4,
    Op.MULTIPLY: 5,
    Op.DIVIDE: 5,
    Op.POWER: 7,
}
_NEGATED, _ATOM = 5, 8
# As much as fits in a cell of a table.
_LONGEST = 160


def written(model: ModelIR, nodes: Sequence[Node], root: NodeId) -> str:
    """Numbers include any conversions of units."""
    texts: dict[NodeId, tuple[str, int]] = {}
    for node in between(nodes, (), [root]):
        text, precedence = _written(model, nodes[node], [texts[x] for x in nodes[node].arguments])
        texts[node] = text if len(text) <= _LONGEST else f"{text[: _LONGEST - 3]}...", precedence
    return texts[root][0]


def _written(model: ModelIR, node: Node, parts: Sequence[tuple[str, int]]) -> tuple[str, int]:
    def bracketed(at: int, least: int) -> str:
        return parts[at][0] if parts[at][1] >= least else f"({parts[at][0]})"

    op, _, value = node
    if op is Op.CONSTANT:
        return number(value, 8), _ATOM if value >= 0 else _NEGATED
    if op in (Op.VARIABLE, Op.PARAMETER):
        return (model.variables if op is Op.VARIABLE else model.parameters)[int(value)].name, _ATOM
    if op is Op.NEGATE:
        return f"-{bracketed(0, _NEGATED)}", _NEGATED
    if op is Op.SPECIAL:
        name = specials()[int(parts[0][0])].name.partition(";")[0].replace(" ", "_")
        return f"{name}({', '.join(text for text, _ in parts[1:])})", _ATOM
    if op is Op.EXTERN:
        extern, output = model.extern_outputs[int(value)]
        call = f"{extern.name}({', '.join(text for text, _ in parts)})"
        return f"defined({call})" if extern.is_status(output) else call, _ATOM
    if op not in _PRECEDENCE:
        return f"{op.value}({', '.join(text for text, _ in parts)})", _ATOM
    own = _PRECEDENCE[op]
    sign = op.value if own >= _NEGATED else f" {op.value} "
    left, right = own + (op is Op.POWER), own + (op in (Op.SUBTRACT, Op.DIVIDE))
    return f"{bracketed(0, left)}{sign}{bracketed(1, right)}", own
