"""The event that a formula is undefined, as a system of its own."""

from collections.abc import Sequence
from typing import TypeAlias

from imprel.backends.structure.systems import Logic, System
from imprel.compiler.arrays import Flags, Intervals
from imprel.compiler.expressions.graph import Node, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.referee import DOMAIN, is_defined

_Guards: TypeAlias = frozenset[tuple[NodeId, bool]]


def undefined_system(logic: Logic, root: NodeId) -> System | None:
    """An event that holds wherever the root is undefined, if it can be."""
    guarded = logic.guarded(root)
    found = _where_undefined(logic, guarded) if logic.domain.is_risky(guarded) else None
    margin = found.node if found else logic.builder.constant(1)

    def is_missed(enclosures: Sequence[Intervals]) -> Flags:
        return ~is_defined(enclosures[0]) & (enclosures[1][0] > 0)

    if logic.upholds(DOMAIN, [root, margin], is_missed):
        return found
    return System(logic.builder.constant(-1))


def _where_undefined(logic: Logic, root: NodeId) -> System:
    needed = logic.builder.reachable([root])
    guards = _guards(logic.builder.nodes, needed)
    parts = []
    for node in needed:
        for margin in logic.domain.outside(node):
            terms = [System(margin), *(logic.condition(*each) for each in sorted(guards[node]))]
            parts.append(logic.combine(terms, len(terms)))
    return logic.combine(parts, 1)


def is_exact(logic: Logic, root: NodeId, undefined: System) -> bool:
    """Whether that event holds nowhere else. A condition or a whole exponent can spare a node."""
    risky = filter(logic.domain.is_risky, logic.builder.reachable([root]))
    spared = any(logic.builder.nodes[each].op in (Op.IF, Op.AND, Op.OR) for each in risky)
    everywhere = logic.builder.value_of(undefined.node) == -1
    return not (spared or everywhere or has_doubtful_power(logic, root))


def has_doubtful_power(logic: Logic, root: NodeId) -> bool:
    """Whether a base that may not be positive has an exponent that varies, and may be whole."""
    builder = logic.builder
    return any(
        op is Op.POWER and builder.value_of(arguments[1]) is None and logic.domain.outside(node)
        for node in builder.reachable([root])
        for op, arguments, _ in [builder.nodes[node]]
    )


def _guards(nodes: Sequence[Node], needed: Sequence[NodeId]) -> dict[NodeId, _Guards]:
    """For each node, the truths of the conditions without which it is never evaluated."""
    guards: dict[NodeId, _Guards] = {needed[-1]: frozenset()}
    for node in reversed(needed):
        op, arguments, _ = nodes[node]
        for position, argument in enumerate(arguments):
            own = guards[node]
            if op is Op.IF and position:
                own |= {(arguments[0], position == 1)}
            elif op in (Op.AND, Op.OR) and position:
                own |= {(arguments[0], op is Op.AND)}
            guards[argument] = guards.get(argument, own) & own
    return guards
