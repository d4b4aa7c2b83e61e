"""Random models whose true answers are known without imprel, and a judge of its answers.

Only `judge.py` calls imprel. `python -m benchmarks.generated --help` lists the options.
"""

import os
from dataclasses import replace

from benchmarks.common import Table
from benchmarks.generated.runner import run, summary

CASES = 1000
QUESTIONS = ("solve", "mean", "cdf", "exceedance", "quantile")


def tables() -> list[Table]:
    table = summary(list(run(range(CASES), os.cpu_count() or 1)))
    return [replace(table, rows=[row for row in table.rows if row[0] in QUESTIONS])]


def peak_tables() -> list[Table]:
    return [summary(list(run(range(CASES), os.cpu_count() or 1, peaks=True)))]
