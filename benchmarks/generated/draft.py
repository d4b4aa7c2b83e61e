"""A model while it is written: its random choices, its statements and its units.

References work in plain numbers of order one. Scales, units, factors and order exist only in the
text, and a variant changes them with a random stream of its own, so it cannot change the truth.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from benchmarks.generated.numerics import rounded

Item = TypeVar("Item")

VARIANTS = ("units", "factors", "order", "unused")
# Each unit's size in SI.
DIMENSIONS = (
    {"N": 1.0, "kN": 1e3, "MN": 1e6, "kip": 4448.2216152605},
    {"mm": 1e-3, "m": 1.0, "in": 0.0254},
    {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "GPa": 1e9},
)
UNUSED_LAWS = (
    "normal(mean=3, sd=2)",
    "pbox(gumbel_max(loc=[0, 1], scale=1))",
    "lognormal(median=[1, 2], log_sd=0.3)",
    "interval(0, 1000)",
    "evidence([0, 1]: 0.9, [2, 5]: 0.1)",
)


class Unsuitable(Exception):
    """The choices gave a model outside the range of the benchmark, so another is drawn."""


@dataclass(frozen=True)
class Measure:
    """How plain numbers are written: 1 is `size` of `unit`."""

    size: float = 1.0
    # In braces after a space, or empty.
    unit: str = ""

    def number(self, value: float) -> str:
        return f"{value * self.size:.13g}"

    def span(self, low: float, high: float) -> str:
        return self.number(low) if low == high else f"[{self.number(low)}, {self.number(high)}]"

    def text(self, value: float) -> str:
        return self.number(value) + self.unit


PLAIN = Measure()


class Draft:
    def __init__(self, seed: int, attempt: int, variant: str | None) -> None:
        self.random = np.random.default_rng([seed, attempt])
        self.variant = variant
        self.imprecision = "precise"
        # How many parameters a model with peaks is to have.
        self.parameters = 1
        self.kinds: set[str] = set()
        self._style = np.random.default_rng([seed, attempt, 1])
        self._parameters: list[str] = []
        self._variables: list[str] = []
        self._derived: list[str] = []
        self._names = 0

    def pick(self, items: Sequence[Item]) -> Item:
        return items[self.random.integers(len(items))]

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def uniform(self, low: float, high: float) -> float:
        return rounded(self.random.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return rounded(low * (high / low) ** self.random.random())

    def measure(self) -> Measure:
        if self.chance(0.5):
            size = 10.0 ** self.random.integers(-6, 7) if self.chance(0.6) else 1.0
            if self.variant == "units":
                size *= self._style.choice([1e-3, 25.4, 1e3])
            return Measure(size)
        sizes = self.pick(DIMENSIONS)
        unit, size = self.pick(list(sizes)), 10.0 ** self.random.integers(-2, 4)
        if self.variant == "units":
            other = self._style.choice([each for each in sizes if each != unit])
            unit, size = other, size * sizes[unit] / sizes[other]
        return Measure(size, f" {{{unit}}}")

    def name(self, stem: str) -> str:
        self._names += 1
        return f"{stem}{self._names}"

    def parameter(self, interval: str) -> str:
        name = self.name("a")
        self._parameters.append(f"{name} = {interval}")
        return name

    def variable(self, law: str, count: int | None = None, stem: str = "x") -> str:
        name = self.name(stem)
        self._variables.append(f"{name}[1..{count}] ~ {law}" if count else f"{name} ~ {law}")
        return name

    def state(self, statement: str) -> None:
        """Adds a statement that must follow the variables."""
        self._derived.append(statement)

    def component(self, margin: str) -> str:
        if self.variant == "factors":
            return f"{10 ** self._style.uniform(-6, 6):.2g}*({margin})"
        return margin

    def ordered(self, items: Sequence[str]) -> list[str]:
        if self.variant == "order":
            return [items[index] for index in self._style.permutation(len(items))]
        return list(items)

    def listed(self, parts: Sequence[str]) -> str:
        return ", ".join(self.ordered(parts))

    def text(self) -> str:
        variables = self.ordered(self._variables)
        if self.variant == "unused":
            for index, law in enumerate(self._style.choice(UNUSED_LAWS, 3)):
                place = self._style.integers(len(variables) + 1)
                variables.insert(place, f"spare{index}[1..{self._style.integers(1, 9)}] ~ {law}")
        return "\n".join([*self.ordered(self._parameters), *variables, *self._derived, ""])
