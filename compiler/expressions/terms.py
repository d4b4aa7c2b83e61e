"""Formulas that the compiler writes itself, in the notation of arithmetic."""

from dataclasses import dataclass

from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.special import code_of


@dataclass(frozen=True)
class Term:
    graph: GraphBuilder
    node: NodeId

    def of(self, other: "Term | float") -> "Term":
        return other if isinstance(other, Term) else Term(self.graph, self.graph.constant(other))

    def apply(self, op: Op, *others: "Term | float") -> "Term":
        nodes = (self.of(each).node for each in others)
        return Term(self.graph, self.graph.apply(op, self.node, *nodes))

    def special(self, name: str, *others: "Term | float") -> "Term":
        return self.of(code_of(name)).apply(Op.SPECIAL, self, *others)

    def clipped(self, low: "Term | float", high: "Term | float") -> "Term":
        return self.apply(Op.MAX, low).apply(Op.MIN, high)

    @property
    def value(self) -> float | None:
        return self.graph.value_of(self.node)

    def __add__(self, other: "Term | float") -> "Term":
        return self.apply(Op.ADD, other)

    def __sub__(self, other: "Term | float") -> "Term":
        return self if self.of(other).value == 0 else self.apply(Op.SUBTRACT, other)

    def __mul__(self, other: "Term | float") -> "Term":
        return self.apply(Op.MULTIPLY, other)

    def __truediv__(self, other: "Term | float") -> "Term":
        return self.apply(Op.DIVIDE, other)

    def __pow__(self, other: float) -> "Term":
        return self.apply(Op.POWER, other)

    def __rsub__(self, other: float) -> "Term":
        return self.of(other) - self

    def __rtruediv__(self, other: float) -> "Term":
        return self.of(other) / self
