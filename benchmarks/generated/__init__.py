"""Random models whose true answers are known without imprel, and a judge of its answers.

Only `judge.py` calls imprel. `python -m benchmarks.generated --help` lists the options.
"""

import os
from dataclasses import replace

from benchmarks.common import Table
from benchmarks.generated.runner import run, summary

CASES = 1000
# With their variants, these make over a thousand models.
PEAK_CASES = 870
QUESTIONS = ("solve", "mean", "cdf", "exceedance", "quantile")
FEATURES = ("precise", "free", "interval", "fuzzy", "evidence", "moments", "observed")


def tables() -> list[Table]:
    table = summary(list(run(range(CASES), os.cpu_count() or 1)))
    return [replace(table, rows=[row for row in table.rows if row[0] in QUESTIONS])]


def peak_tables() -> list[Table]:
    return [of_peaks(summary(list(run(range(PEAK_CASES), os.cpu_count() or 1, peaks=True))))]


def of_peaks(table: Table) -> Table:
    """By question, by feature and by the number of parameters."""

    def is_shown(kind: str) -> bool:
        return kind in ("**All**", *QUESTIONS, *FEATURES) or "copula" in kind or "_to_" in kind

    return replace(table, rows=[row for row in table.rows if is_shown(row[0])])
