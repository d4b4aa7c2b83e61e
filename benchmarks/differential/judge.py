"""Puts a random formula to imprel, and compares the answer with plain NumPy's."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import imprel
from benchmarks.common import SIDES
from benchmarks.differential.reference import QUICK, THOROUGH, Draft, Reference, draft_of

TOLERANCE = 0.1
# An answer that is this many standard errors from the quick reference gets the thorough one.
_SUSPECT, _SURE = 2.0, 5.0
# A converged lower bound may be any value below this share of the upper, as the manual says.
_NEGLIGIBLE_LOWER = 1e-3
# These give no estimate of the bounds themselves, so they can only raise or have a claim refuted.
_APPROXIMATE = ("form", "sorm")


@dataclass(frozen=True)
class Outcome:
    seed: int
    backend: str
    seconds: float = 0.0
    refused: bool = False
    converged: bool = False
    guaranteed: bool = False
    # Each is a word that names the fault, and what was seen.
    faults: Sequence[tuple[str, str]] = ()


def _faults(
    result: imprel.Result, references: Sequence[Reference], errors: float
) -> Iterator[tuple[str, str]]:
    for side, reference in zip(SIDES, references, strict=True):
        bound, (low, high) = getattr(result, side), reference.within(errors)
        seen = f"{side} {bound.value:.5g} in [{bound.ci[0]:.5g}, {bound.ci[1]:.5g}]"
        seen += f" for {low:.5g} to {high:.5g}"
        if result.details.get("guaranteed") and (bound.ci[1] < low or bound.ci[0] > high):
            yield "missed", seen
        counts = side == "upper" or max(bound.value, low) > _NEGLIGIBLE_LOWER * result.upper.value
        near = (1 - TOLERANCE) * low <= bound.value <= (1 + TOLERANCE) * high
        if result.converged and counts and not near:
            yield "wrong", seen


def judge(
    seed: int, backend: str = "auto", draft: Draft | None = None, **options: float
) -> Outcome:
    draft, started = draft or draft_of(seed), time.process_time()
    try:
        result = imprel.parse(draft.text).solve(backend, seed=seed, **options)
    except imprel.UsageError:
        return Outcome(seed, backend, refused=True)
    except Exception as error:
        # One model that crashes must not end a run of thousands.
        raised = f"{type(error).__name__}: {error}".splitlines()[0]
        return Outcome(seed, backend, faults=[("raised", raised)])
    seconds = time.process_time() - started
    faults = [("refuted", each) for each in result.warnings if "formula as written" in each]
    if backend not in _APPROXIMATE and any(_faults(result, draft.references(QUICK), _SUSPECT)):
        faults += _faults(result, draft.references(THOROUGH), _SURE)
    guaranteed = bool(result.details.get("guaranteed"))
    return Outcome(seed, backend, seconds, False, result.converged, guaranteed, faults)
