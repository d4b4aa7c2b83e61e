"""Random formulas with random laws, through imprel and through plain NumPy.

Only `judge.py` calls imprel. `python -m benchmarks.differential --help` lists the options.
"""

import os

from benchmarks.common import Table

FORMULAS = 20_000


def tables() -> list[Table]:
    from benchmarks.differential.runner import run, summary

    return [summary(list(run(range(FORMULAS), os.cpu_count() or 1)))]
