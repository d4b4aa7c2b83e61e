"""Adds to a result what its black boxes did, and what it takes on trust."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.errors import Reason
from imprel.backends.core.findings import (
    BandFindings,
    BoundFindings,
    Findings,
    bounds_of,
    undefined_in,
)
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Side
from imprel.backends.core.result import Figures
from imprel.backends.simulators.declarations import contradiction
from imprel.backends.simulators.ledger import Ledger
from imprel.backends.simulators.runner import Runner
from imprel.compiler.data.runs import FAILED
from imprel.compiler.externs import PythonFile, Supplied
from imprel.dsl.suggestions import abridged, counted

_MOST_ROWS_SHOWN = 8
# From here on, mending the runs would do as much as most further knowledge.
_MUCH_OF_THE_GAP = 0.25


class _Broken(Reason):
    RUNS = "most of the runs failed"


@dataclass(frozen=True)
class _Failed:
    function: str
    inputs: Mapping[str, float]
    error: str


@dataclass(frozen=True)
class RunCounts:
    new: int
    reused: int
    failed: int
    failures: Sequence[_Failed]


@dataclass(frozen=True)
class Account(Figures):
    runs: RunCounts


@dataclass(frozen=True)
class _GapFromFailures(Figures):
    gap_from_failures: float


def with_account(found: Findings, runner: Runner) -> Findings:
    ledgers, problem = list(runner.ledgers.values()), found.problem
    method, warnings, proved = list(found.method), list(found.warnings), found.proved
    for ledger in ledgers:
        extern = ledger.extern
        for group in extern.output_groups:
            for word, names in extern.declared(extern.outputs[group.places.start]):
                method.append(f"Taken as declared: `{group.name}` is {word} in {name_some(names)}.")
            if wrong := contradiction(extern, group, ledger.known.values):
                proved = False
                warnings.append(
                    f"the runs of `{wrong[0]}` contradict its declared directions, so the "
                    f"bounds may be wrong: {wrong[1]}"
                )
        if (table := ledger.archive.table) and table.pending:
            rows = abridged(list(map(str, table.pending)), _MOST_ROWS_SHOWN)
            warnings.append(
                f"rows with no result yet are left out of the table of `{extern.name}` ({rows}); "
                f"write `{FAILED}` where a run gave no value"
            )
        if doubted := ledger.archive.doubted:
            warnings.append(
                f"an earlier release may have misread {counted(doubted, 'run')} of `{extern.name}` "
                "in the journal; none of them was reused, and those needed were made again"
            )
        is_python = isinstance(extern.provider, Supplied | PythonFile)
        if is_python and (infinite := int(np.isinf(ledger.asked[1]).any(axis=1).sum())):
            warnings.append(
                f"`{extern.name}` gave an infinity in {counted(infinite, 'run')}, which is taken "
                "as a value; where it has diverged, it must return NaN"
            )
        warnings += _on_failures(ledger)
    if reused := sum(ledger.reused for ledger in ledgers):
        method.append(f"{reused:,} of the {runner.calls:,} runs were known already.")
    own = {each.name for each in problem.model.externs}
    own |= {each.name for each in problem.model.quantities}
    if foreign := [name for name in runner.journalled if name not in own]:
        warnings.append(f"the journal's runs of {name_some(foreign)} are not of this model")
    failures = [
        _Failed(
            ledger.extern.name,
            dict(zip((a.name for a in ledger.extern.arguments), row, strict=True)),
            failure.message,
        )
        for ledger in ledgers
        for row, failure in ledger.failures
    ]
    new, failed = sum(each.new for each in ledgers), sum(each.failed for each in ledgers)
    figures = (*found.figures, Account(RunCounts(new, reused, failed, failures)))
    unknown = failed - sum(each.diverged for each in ledgers)
    if unknown and (share := _share_of_the_gap(found)) >= _MUCH_OF_THE_GAP:
        figures = (*figures, _GapFromFailures(share))
        found = _unconverged(found) if 2 * unknown > runner.calls else found
    return replace(found, method=method, warnings=warnings, proved=proved, figures=figures)


def _on_failures(ledger: Ledger) -> Iterator[str]:
    runs = f"of {ledger.calls:,} runs of `{ledger.extern.name}`"
    if ledger.first_diverged:
        is_all = ledger.failed == ledger.calls
        yield (
            f"{ledger.diverged:,} {runs} diverged, so that `defined` is false, the first "
            f"{ledger.describe(ledger.first_diverged)}"
            + ("; no run gave a value, so check it with `imprel try`" if is_all else "")
        )
    if ledger.first_unknown:
        how = " in a way that leaves `defined` unknown" if ledger.extern.has_statuses else ""
        yield (
            f"{ledger.failed - ledger.diverged:,} {runs} failed{how}, the first "
            f"{ledger.describe(ledger.first_unknown)}"
        )


def _unconverged(found: Findings) -> Findings:
    if isinstance(found, BandFindings):
        return replace(found, shortfalls=[*found.shortfalls, ("it did not converge", _Broken.RUNS)])
    assert isinstance(found, BoundFindings)
    upper = found.estimates[Side.UPPER]
    upper = replace(upper, shortfall=upper.shortfall or _Broken.RUNS)
    return replace(found, estimates={**found.estimates, Side.UPPER: upper})


def _share_of_the_gap(found: Findings) -> float:
    """How much of the distance between the bounds is outcomes with no value, at most."""
    undefined = undefined_in(found)
    if isinstance(found, BandFindings):
        gap = max((x.cdf_upper.value - x.cdf_lower.value for x in found.levels), default=0.0)
    elif isinstance(found, BoundFindings) and found.question == "failure":
        lower, upper = bounds_of(found)
        gap = upper.value - lower.value
    else:
        # One such outcome leaves a mean unknown.
        gap = 0.0
    return undefined / max(gap, undefined) if undefined else 0.0
