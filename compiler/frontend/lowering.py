"""What a law needs to become a formula of helper variables, which any backend can then solve."""

import math
from dataclasses import replace

from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.frontend.existence import checked
from imprel.compiler.frontend.workspace import Workspace
from imprel.compiler.laws import FamilyLaw, IntervalLaw, Law
from imprel.compiler.laws.checks import describe
from imprel.compiler.laws.pboxes import FreePBox
from imprel.compiler.laws.subdivided import undivided
from imprel.compiler.laws.truncated import Truncated
from imprel.dsl import syntax
from imprel.dsl.source import Fault


class Lowering:
    """For one variable. Each helper has its name and a suffix, as in `T.score`."""

    def __init__(self, workspace: Workspace, name: str, unit: str, call: syntax.Call) -> None:
        self.workspace = workspace
        self.name = name
        self.unit = unit
        self.call = call
        self.helpers: list[int] = []
        # What stands for each interval that was written inside `pbox(...)`.
        self._stand_ins: dict[NodeId, NodeId] = {}

    def term(self, node: NodeId) -> Term:
        return Term(self.workspace.graph, node)

    def number(self, value: float) -> Term:
        return self.term(self.workspace.graph.constant(value))

    def is_fixed(self, *nodes: NodeId) -> bool:
        return not any(map(self.workspace.is_random, nodes))

    def enveloped_in(self, *nodes: NodeId) -> list[NodeId]:
        found = (
            (each, self.workspace.parameter_at(each))
            for each in self.workspace.graph.reachable(nodes)
        )
        return [node for node, parameter in found if parameter and parameter.enveloped]

    def _with_stand_ins(self, node: NodeId) -> Term:
        graph, copies = self.workspace.graph, dict(self._stand_ins)
        needed = graph.reachable([node])
        self.workspace.spend(len(needed), self.call.span)
        for each in needed:
            op, arguments, _ = graph.nodes[each]
            parts = tuple(copies[x] for x in arguments)
            if parts == arguments:
                copies.setdefault(each, each)
                continue
            copies[each] = graph.rebuilt(graph.nodes[each], parts)
            if op is Op.EXTERN:
                self.workspace.calls.setdefault(copies[each], self.workspace.calls[each])
        return self.term(copies[node])

    def argument(self, node: NodeId) -> Term:
        """An enveloped interval may be any of its values in each outcome, as a variable may."""
        for leaf in self.enveloped_in(node):
            if leaf not in self._stand_ins and (parameter := self.workspace.parameter_at(leaf)):
                law = IntervalLaw(*(self.number(end).node for end in parameter.ends()))
                suffix = parameter.name.removeprefix(f"{self.name}.")
                self._stand_ins[leaf] = self.helper(suffix, law, parameter.unit).node
        return self._with_stand_ins(node) if self._stand_ins else self.term(node)

    def helper(self, suffix: str, law: Law, unit: str = "") -> Term:
        workspace = self.workspace
        if law.precise and self.enveloped_in(*law.nodes):
            law = FreePBox((law,))
        taken = sum(
            workspace.variables[at].name.startswith(f"{self.name}.{suffix}") for at in self.helpers
        )
        name = f"{self.name}.{suffix}{f'.{taken + 1}' * bool(taken)}"
        node = workspace.add_variable(name, law, unit, self.call.span.text, self.call.span)
        self.helpers.append(len(workspace.variables) - 1)
        workspace.variables[-1] = replace(workspace.variables[-1], helper=True)
        return self.term(node)

    def draw(self, suffix: str, family: str, **arguments: Term | float) -> Term:
        """A helper of a family, whose arguments mention no variable."""
        nodes = tuple((name, self.number(0).of(each).node) for name, each in arguments.items())
        return self.helper(suffix, checked(self.workspace, FamilyLaw(family, nodes), self.call))

    def score(self) -> Term:
        return self.draw("score", "normal", mean=0, sd=1)

    def anywhere(self, low: Term, high: Term) -> Term:
        """Any value from one to the other."""
        place = self.helper("place", IntervalLaw(self.number(0).node, self.number(1).node))
        return low * (1 - place) + high * place

    def positive(self, term: Term, name: str) -> Term:
        """The same, but undefined in any outcome in which it is negative."""
        ends = self.workspace.range_of(term.node)
        if ends[0] >= 0 and (ends[1] > 0 or not self.is_fixed(term.node)):
            return term
        if ends[1] <= 0 or (ends[0] < 0 and self.is_fixed(term.node)):
            raise Fault(self.call.span, f"{name} must be positive, but it {describe(ends)}")
        return term.apply(Op.SQRT) ** 2

    def kept_range(self, law: Truncated) -> tuple[Term | None, Term | None]:
        """The ends of a truncation. One that cuts nothing off is None."""
        found = []
        for name, node, open_ in (("lower", law.lower, -math.inf), ("upper", law.upper, math.inf)):
            end = None if node is None else self.argument(node)
            if end and end.value == -open_:
                message = f"nothing is left of a law when `{name}` is {-open_}"
                raise Fault(self.call.span, message, f"for no end there, leave `{name}` out")
            found.append(None if end and end.value == open_ else end)
        return found[0], found[1]

    def in_order(self, low: Term, high: Term, name: str) -> Term:
        """The high one, but undefined in any outcome in which it is below the low one."""
        if low.node == high.node:
            return high
        gap = high - low
        guarded = self.positive(gap, name)
        return high if guarded == gap else low + guarded

    def refusal(self, law: Law, where: str) -> Fault:
        message = f"{where}, a law that is {undivided(law).kind} cannot be used like this"
        fix = "define a variable with fixed arguments, and combine it with the others in a formula"
        return Fault(self.call.span, message, fix)
