"""Runs made elsewhere: the rounds and runs that `solve --request` takes, and what it then gives."""

import csv
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

import numpy as np

import imprel
from benchmarks.common import EXAMPLES, EXPECTED, SIDES, Table
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.operations import Op

SEEDS = range(1, 3)
CASES = (
    *("toy_free", "toy_parametric", "oscillator_free", "oscillator_parametric"),
    *("truss_free", "portal_free", "parabola_free"),
)
DIGITS = 4
MOST_ROUNDS = 25


@dataclass(frozen=True)
class Campaign:
    # The result of each command. The last one asked for nothing more.
    results: list[imprel.Result]

    @classmethod
    def of(cls, text: str, seed: int) -> "Campaign":
        """The model's limit state plays the solver, and gets its inputs rounded."""
        ir = imprel.parse(text)._ir
        limit = next(each.quantity for each in ir.limits if each.default)
        nodes = ir.graph.nodes
        leaves = [n for n in ir.graph.reachable([limit.node]) if nodes[n].op is Op.VARIABLE]
        solver = Program(nodes, leaves, [limit.node])
        variables = [ir.variables[int(nodes[each].value)] for each in leaves]
        names = [f"a{at}" for at in range(len(leaves))]
        arguments = [f"{a}: {{{x.unit or 1}}}" for a, x in zip(names, variables, strict=True)]
        text = re.sub(r"(?m)^limit ", "", re.sub(r"(?m)^solve .*", "", text)) + (
            f'\nextern solver({", ".join(arguments)}) = table("runs.csv")'
            f"\nlimit answer = solver({', '.join(each.name for each in variables)})\n"
        )
        results = []
        with tempfile.TemporaryDirectory() as name:
            model, runs, asked = (Path(name, each) for each in ("m.rel", "runs.csv", "next.csv"))
            model.write_text(text, "utf-8")
            runs.write_text(",".join([*names, "solver"]) + "\n")
            for _ in range(MOST_ROUNDS):
                results.append(imprel.load(model).solve(seed=seed, request=asked))
                if "request" not in results[-1].details:
                    break
                with asked.open() as wanted, runs.open("a") as table:
                    for row in list(csv.reader(wanted))[1:]:
                        point = [float(f"{float(each):.{DIGITS}g}") for each in row[:-1]]
                        value = float(solver.evaluate(list(np.array(point)))[0])
                        table.write(",".join(map(repr, [*point, value])) + "\n")
        return cls(results)


def row_of(name: str) -> list[str]:
    text, case = (EXAMPLES / f"{name}.rel").read_text("utf-8"), EXPECTED[name]
    campaigns = [Campaign.of(text, seed) for seed in SEEDS]
    last, slack = [each.results[-1] for each in campaigns], 1 + case["tolerance"]
    errors = [abs(getattr(x, side).value / case[side] - 1) for x in last for side in SIDES]
    held = [
        getattr(x, side).ci[0] / slack <= case[side] <= getattr(x, side).ci[1] * slack
        for each in campaigns
        for x in each.results
        for side in SIDES
    ]
    return [
        f"`{name}`",
        f"{mean(len(each.results) - 1 for each in campaigns):.1f}",
        f"{mean(each.calls for each in last):.0f}",
        f"{sum(each.converged for each in last)} of {len(last)}",
        f"{max(errors):.1%}",
        f"{sum(held)} of {len(held)}",
    ]


def tables() -> list[Table]:
    method = (
        f"Each case starts from an empty table, with {len(SEEDS)} seeds. Its formula plays the "
        f"solver, on inputs rounded to {DIGITS} digits. The intervals are those of every round, "
        "the unconverged ones too."
    )
    header = ["Case", "Rounds", "Runs", "Converged", "Worst error", "Intervals that hold"]
    return [Table("Runs made elsewhere", method, header, list(map(row_of, CASES)))]
