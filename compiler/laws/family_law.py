"""A family of distributions as a law, and its envelope over ranges of the arguments."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges, Law, Order, RandomSet
from imprel.compiler.laws.checks import require_form
from imprel.compiler.laws.distributions import LocationScale
from imprel.compiler.laws.envelopes import Hull, LocationScaleHull
from imprel.compiler.laws.families import FAMILIES, distribution
from imprel.compiler.laws.family import Box, corners
from imprel.compiler.laws.searched import Extreme, SearchedEnvelope


@dataclass(frozen=True)
class FamilyLaw(Law):
    family: str
    arguments: tuple[tuple[str, NodeId], ...]

    kind = "precise"
    precise = True
    has_density = True

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return tuple(node for _, node in self.arguments)

    @property
    def orders(self) -> tuple[Order, ...]:
        nodes = dict(self.arguments)
        if "lower" in FAMILIES[self.family].positive_arguments or "quantile" in nodes:
            return ()
        if "mean" in nodes or not {"lower", "upper"} <= nodes.keys():
            return ()
        lower, upper = nodes["lower"], nodes["upper"]
        # An end that is also a beta's shape must be positive too, so order is not enough.
        if {lower, upper} & {nodes.get("a"), nodes.get("b")}:
            return ()
        inner = (
            [Order(lower, nodes["mode"]), Order(nodes["mode"], upper)] if "mode" in nodes else []
        )
        return Order(lower, upper, strict=True), *inner

    def box(self, ranges: ArgumentRanges) -> dict[str, Ends]:
        return {name: ranges(node) for name, node in self.arguments}

    def check(self, ranges: ArgumentRanges) -> None:
        nodes = dict(self.arguments)
        family = FAMILIES[self.family]
        forms = family.quantile_forms if "quantile" in nodes else family.forms
        require_form(self.family, forms, nodes)
        shared = (end for end in ("lower", "upper") if nodes.get(end, -1) == nodes.get("mode"))
        family.check(self.box(ranges), next(shared, None))

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        """A `PreciseDistribution` if every range is a point."""
        box = self.box(ranges)
        if is_point(box):
            return _member(self.family, tuple((name, ends[0]) for name, ends in box.items()))
        return _envelope(self.family, tuple((_in_order(box) if self.orders else box).items()))

    def shifts(self, ranges: ArgumentRanges) -> tuple[int | None, ...]:
        found = FAMILIES[self.family].quantile_shifts(self.box(ranges))
        return tuple(found.get(name) for name, _ in self.arguments)


# Cached because one that is given by quantiles is found by iteration.
@lru_cache(maxsize=512)
def _member(family: str, items: tuple[tuple[str, float], ...]) -> RandomSet:
    return distribution(family, dict(items))


def is_point(box: Box) -> bool:
    return all(low == high for low, high in box.values())


def _in_order(box: Box) -> dict[str, Ends]:
    """Trims overlapping ranges of the ends, so that the lowest and highest corners are valid."""
    (least, lower_top), (upper_bottom, most) = box["lower"], box["upper"]
    lower, upper = (least, min(lower_top, most)), (max(upper_bottom, least), most)
    # Where the ends meet, the corner is moved outward by the least step.
    if lower[0] == upper[0]:
        lower = math.nextafter(least, -math.inf), lower[1]
    if lower[1] == upper[1]:
        upper = upper[0], math.nextafter(most, math.inf)
    if "mode" not in box:
        return {**box, "lower": lower, "upper": upper}
    low, high = (min(max(box["mode"][side], lower[side]), upper[side]) for side in (0, 1))
    return {"lower": lower, "mode": (low, high), "upper": upper}


def pinned(box: Box, shifts: Mapping[str, int], sign: int) -> dict[str, Ends]:
    """The box with each monotone argument at the end that raises (sign 1) or lowers the cut."""
    ends = {name: box[name][shift == sign] for name, shift in shifts.items() if name in box}
    return {**box, **{name: (end, end) for name, end in ends.items()}}


# Cached because a searched envelope holds tables that are slow to make.
@lru_cache(maxsize=128)
def _envelope(family: str, items: tuple[tuple[str, Ends], ...]) -> RandomSet:
    box, record = dict(items), FAMILIES[family]
    shifts = record.quantile_shifts(box)
    low, high = pinned(box, shifts, -1), pinned(box, shifts, 1)
    if not (is_point(low) or record.has_extremes_at_corners(box)):
        if known := record.envelope(box):
            return known
        # The search visits the whole box, even if shared parameters cannot reach all of it.
        record.check(box)
        build = partial(distribution, family)
        ends = Extreme(build, low, -1), Extreme(build, high, 1)
        return SearchedEnvelope(*ends, family)
    # Each quantile is monotone in each argument, though the direction may depend on the others,
    # so its extremes are at corners.
    lows = [distribution(family, corner) for corner in corners(low)]
    highs = lows if low == high else [distribution(family, corner) for corner in corners(high)]
    scaled = [member for member in (*lows, *highs) if isinstance(member, LocationScale)]
    if scaled and all(member.standard == scaled[0].standard for member in scaled):
        return LocationScaleHull(scaled[: len(lows)], scaled[len(lows) :])
    return Hull(tuple(lows), tuple(highs))
