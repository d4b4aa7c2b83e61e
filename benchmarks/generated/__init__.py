"""Random models whose true answers are known without imprel, and a judge of its answers.

Only `judge.py` calls imprel. `python -m benchmarks.generated --help` lists the options.
"""

from dataclasses import replace

from benchmarks.common import Table
from benchmarks.generated.runner import run, summary

CASES = 1000
QUESTIONS = ("solve", "mean", "cdf", "exceedance", "quantile")
HARDEST = 6


def tables() -> list[Table]:
    table = summary(list(run(range(CASES))))
    whole, *kinds = table.rows
    others = [row for row in kinds if row[0] not in QUESTIONS]
    hardest = sorted(others, key=lambda row: float(row[2].rstrip("%")))[:HARDEST]
    rows = [whole, *(row for row in kinds if row[0] in QUESTIONS), *hardest]
    method = (
        f"{table.method} Below the questions are the {HARDEST} kinds that converge least often."
    )
    return [replace(table, method=method, rows=rows)]
