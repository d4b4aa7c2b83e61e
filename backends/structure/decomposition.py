"""The one recursion over the independent parts of an event.

It yields a flat list of parts and a gate that combines them, so no engine recurses by itself.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np

from imprel.backends.core.problem import Instance
from imprel.backends.structure.ceilings import proved_ceiling
from imprel.backends.structure.parts import Part, Split, at_least, twins
from imprel.compiler.arrays import Floats

# A part of a series system that is proved this much rarer than the others only widens `ci`.
NEGLIGIBLE = 1e-4

Value = TypeVar("Value")
Splitter: TypeAlias = Callable[[Part], Split | None]


@dataclass(frozen=True)
class Gate:
    """It fails if `needed` of its inputs do. They are independent, or else exclude each other."""

    # Each is a gate or the number of a part, and stands for so many copies of itself.
    inputs: tuple["Gate | int", ...]
    copies: tuple[int, ...]
    needed: int = 1
    exclusive: bool = False

    @classmethod
    def of(cls, inputs: Sequence["Gate | int"], needed: int = 1, exclusive: bool = False) -> "Gate":
        copies = Counter(inputs)
        return cls(tuple(copies), tuple(copies.values()), needed, exclusive)

    @property
    def description(self) -> str:
        count = sum(self.copies)
        if self.exclusive:
            return f"the {count} branches of an `if`, added"
        if self.needed in (1, count):
            return f"{count} independent parts in {'series' if self.needed == 1 else 'parallel'}"
        return f"{self.needed} of {count} independent parts"

    def fold(
        self, of_part: Callable[[int], Value], of_gate: Callable[["Gate", list[Value]], Value]
    ) -> Value:
        found = [
            of_part(x) if isinstance(x, int) else x.fold(of_part, of_gate) for x in self.inputs
        ]
        return of_gate(self, found)

    def chance(self, chances: Floats | Sequence[Floats]) -> Floats:
        """That of the whole, from an array of chances for each part."""
        return self.fold(lambda at: np.asarray(chances[at]), Gate._combined)

    def _combined(self, chances: list[Floats]) -> Floats:
        rows, copies = np.clip(np.broadcast_arrays(*chances), 0, 1), np.array(self.copies)
        flat = rows.reshape(len(rows), -1)
        found = (
            np.minimum(copies @ flat, 1) if self.exclusive else at_least(self.needed, flat, copies)
        )
        return found.reshape(rows.shape[1:])

    def effects(self, base: Floats, moved: Floats) -> Floats:
        """By how much the chance of the whole changes as one part at a time is moved."""
        columns = np.where(np.eye(len(base), dtype=bool), moved[:, None], base[:, None])
        whole = self.chance(np.column_stack([base, columns]))
        return np.abs(whole[1:] - whole[0])

    def leverages(self) -> dict[int, float]:
        """About how many times each part's relative error counts. It is 1 just in series."""

        def of_gate(gate: Gate, inputs: list[dict[int, float]]) -> dict[int, float]:
            found: dict[int, float] = {}
            factor = min(math.hypot(*gate.copies), gate.needed)
            for at, own in (pair for each in inputs for pair in each.items()):
                found[at] = max(found.get(at, 1.0), factor * own)
            return found

        return self.fold(lambda at: {at: 1.0}, of_gate)

    def grouped(self, keys: Sequence[Hashable]) -> tuple["Gate", list[list[int]]]:
        """The same gate on one part for each distinct key, and the parts that each stands for."""
        groups = twins(range(len(keys)), keys.__getitem__)
        numbers = {at: number for number, group in enumerate(groups) for at in group}

        def of_gate(gate: Gate, inputs: list[Gate | int]) -> Gate | int:
            every = [x for x, count in zip(inputs, gate.copies, strict=True) for _ in range(count)]
            return Gate.of(every, gate.needed, gate.exclusive)

        found = self.fold(numbers.__getitem__, of_gate)
        assert isinstance(found, Gate)
        return found, groups

    def chance_of_twins(self, keys: Sequence[Hashable], chance: Callable[[int], Floats]) -> Floats:
        """It asks for the chance of only one of the parts that have equal keys."""
        gate, groups = self.grouped(keys)
        return gate.chance([chance(first) for first, *_ in groups])


@dataclass(frozen=True)
class Decomposition:
    gate: Gate
    # For each part of the gate, the parts of the event that are alike and that it stands for.
    twins: Sequence[Sequence[Part]]

    @classmethod
    def of(cls, split: Split, split_of: Splitter = Part.split) -> "Decomposition":
        """Each part of a split is split in turn, as far as that goes."""
        parts: list[list[Part]] = []

        def input_of(part: Part) -> Gate | int:
            if finer := split_of(part):
                return gate_of(finer)
            parts.append([part])
            return len(parts) - 1

        def gate_of(split: Split) -> Gate:
            return Gate.of(list(map(input_of, split.parts)), split.needed, split.exclusive)

        return cls(gate_of(split), parts)

    @property
    def parts(self) -> list[Part]:
        return [first for first, *_ in self.twins]

    def grouped(self, key: Callable[[Part], Hashable]) -> "Decomposition":
        gate, groups = self.gate.grouped(list(map(key, self.parts)))
        return Decomposition(gate, [[x for at in each for x in self.twins[at]] for each in groups])

    def likeliest_first(
        self, instance: Instance, chance: Callable[[int], float]
    ) -> Iterator[tuple[int, float | None]]:
        """The number of each part, with its proved ceiling if that makes it negligible.

        `chance` is asked for the probability of each other part once that has been handed out.
        """
        parts, leverages, total = self.parts, self.gate.leverages(), 0.0
        # A part of one variable is solved about as soon as it is proved to be small.
        ceilings = [
            proved_ceiling(instance.restricted(each.problem), each.side)
            if leverages[at] == 1 and parts[1:] and len(each.random) > 1
            else 1.0
            for at, each in enumerate(parts)
        ]
        count = sum(map(len, self.twins))
        for at in sorted(range(len(parts)), key=lambda x: (-ceilings[x], len(parts[x].random))):
            if ceilings[at] * count <= NEGLIGIBLE * total:
                yield at, ceilings[at]
            else:
                yield at, None
                total += chance(at) if leverages[at] == 1 else 0.0
