"""Quantiles that hold those of every member of a family, over a box of its arguments."""

from functools import reduce

import numpy as np

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.laws.conditioned import conditioned_scores
from imprel.compiler.laws.distributions import clip_scores
from imprel.compiler.laws.families import FAMILIES
from imprel.compiler.laws.family import Boxes

# Covers the error of a score.
_MARGIN = 1e-9


def outer_quantiles(
    family: str, boxes: Boxes, scores: Floats, side: int, kept: Ends | None = None
) -> Floats:
    """Not above (`side` 0) or not below (1) any member's. `kept` is a range of truncation."""
    outward, pick = (1, np.maximum) if side else (-1, np.minimum)
    members = FAMILIES[family].hull(boxes, outward)
    if kept is None:
        return reduce(pick, (each.quantile(scores) for each in members))
    # A conditioned quantile rises with the probability below either end of the range.
    others = FAMILIES[family].hull(boxes, -outward)
    ends = [
        reduce(pick, (each.score(np.full(scores.shape, end)) for each in others))
        if np.isfinite(end)
        else np.full(scores.shape, end)
        for end in kept
    ]
    first, last = (x + outward * _MARGIN * (1 + np.minimum(np.abs(x), 1e9)) for x in ends)
    inner = np.nan_to_num(conditioned_scores(scores, first, last), nan=outward * np.inf)
    inner = clip_scores(inner + outward * _MARGIN * (1 + np.minimum(np.abs(inner), 1e9)))
    return np.clip(reduce(pick, (each.quantile(inner) for each in members)), *kept)
