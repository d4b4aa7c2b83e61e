"""How time and memory grow with a model and its data, and what a refusal costs."""

import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import imprel
from benchmarks.common import ROOT, Table, deviation, peak_megabytes

INDEX = 3.0
ROWS = 1_000_000


def of_variables(count: int, law: str) -> str:
    """The upper bound is Phi(-INDEX), whatever the count."""
    capacity = 0.01 * count + INDEX * math.sqrt(count)
    return f"x[1..{count}] ~ {law}\nlimit g = {capacity} - sum(x)"


def of_terms(count: int) -> str:
    weights = [1 + term / count for term in range(count)]
    terms = " + ".join(f"{weight}*x[{1 + at % 10}]" for at, weight in enumerate(weights))
    capacity = INDEX * math.hypot(*(sum(weights[at::10]) for at in range(10)))
    return f"x[1..10] ~ normal(0, 1)\nlimit g = {capacity} - ({terms})"


LAWS = {
    "precise": "normal(mean=0.01, sd=1)",
    "free p-box": "pbox(normal(mean=[0, 0.01], sd=1))",
    "parametric": "normal(mean=[0, 0.01], sd=1)",
}
MODELS = {
    **{
        f"{count:,} {kind} variables": of_variables(count, law)
        for kind, law in LAWS.items()
        for count in (100, 1_000)
    },
    **{f"A sum of {count:,} terms": of_terms(count) for count in (500, 5_000)},
}
_DOUBLING = "".join(f"fn f{n + 1}(a) = f{n}(a) + f{n}(2*a)\n" for n in range(40))
REFUSED = {
    "`9^9^9^9`": "y = 9^9^9^9",
    "`x[1..1000000000]`": "x[1..1000000000] ~ normal(0, 1)",
    "50,000 nested brackets": f"y = {'(' * 50_000}1{')' * 50_000}",
    "Forty functions that each call the last twice": f"fn f0(a) = a\n{_DOUBLING}y = f40(1)",
    "Loops that fill the limit on terms": "x ~ normal(0, 1)\n"
    "y = sum(sum(sin(x*i + j) for j in 1..1000) for i in 1..1000)",
    "A million numbers in one sum": f"y = {'1+' * 999_000}1",
}


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def _measure(path: Path, solve: bool) -> dict[str, Any]:

    def load() -> imprel.Model | None:
        try:
            return imprel.load(path)
        except imprel.ModelError:
            return None

    model, seconds = _timed(load)
    found: dict[str, Any] = {"compile": seconds, "refused": model is None}
    if solve:
        result, found["solve"] = _timed(lambda: model.solve(seed=1))
        found |= {"upper": result.upper.value, "converged": result.converged}
    return found | {"megabytes": peak_megabytes()}


def run(text: str, folder: Path, solve: bool = False) -> dict[str, Any]:
    """In a new process, so that its peak memory is this model's alone."""
    (path := folder / "model.rel").write_text(text, encoding="utf-8")
    command = [sys.executable, "-m", "benchmarks.growth", str(path), *["solve"] * solve]
    return json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)


def _models(folder: Path) -> Table:
    truth, rows = math.erfc(INDEX / math.sqrt(2)) / 2, []
    for name, text in MODELS.items():
        found = run(text, folder, solve=True)
        error = deviation(found["upper"], truth) + ("" if found["converged"] else ", unconverged")
        times = (f"{found[step]:.2f}" for step in ("compile", "solve"))
        rows.append([name, *times, f"{found['megabytes']:.0f}", error])
    method = (
        "Linear limit states whose upper bound is Phi(-3), solved with the default options. "
        "Each runs in a new process; times are CPU seconds, and include imports on first use."
    )
    header = ["Model", "Compile", "Solve", "Peak MB", "Error of the upper bound"]
    return Table("Growth with the size of a model", method, header, rows)


def _write(path: Path, count: int, separator: str, mark: str) -> None:
    loads = np.random.default_rng(1).gumbel(100, 25, count)
    if path.suffix == ".xlsx":
        import openpyxl

        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        sheet.append(["year", "W"])
        for year, load in enumerate(loads):
            sheet.append([year, round(load, 2)])
        book.save(path)
        return
    with path.open("w", encoding="utf-8") as file:
        file.write(f"year{separator}W\n")
        file.writelines(f"{n}{separator}{x:.2f}\n".replace(".", mark) for n, x in enumerate(loads))


def _data(folder: Path) -> Table:
    rows = []
    for name, file, count, separator, mark, law in (
        ("CSV", "a.csv", ROWS // 10, ",", ".", ""),
        ("CSV", "a.csv", ROWS, ",", ".", ""),
        ("Semicolons and decimal commas", "a.csv", ROWS, ";", ",", ""),
        ("CSV, then `ks`", "a.csv", ROWS, ",", ".", "ks(w)"),
        ("CSV, then `fit`", "a.csv", ROWS, ",", ".", "fit(gumbel_max, w, confidence=0.95)"),
        ("xlsx", "a.xlsx", ROWS // 10, "", "", ""),
        ("xlsx", "a.xlsx", ROWS, "", "", ""),
    ):
        _write(folder / file, count, separator, mark)
        found = run(f'data w = read("{file}", column="W")\n' + (law and f"x ~ {law}"), folder)
        seconds = "refused" if found["refused"] else f"{found['compile']:.2f}"
        rows.append([name, f"{count:,}", seconds, f"{found['megabytes']:.0f}"])
    method = "Compiling a model that reads one of two columns, in a new process."
    return Table("Reading data", method, ["File", "Rows", "CPU seconds", "Peak MB"], rows)


def _refusals(folder: Path) -> Table:
    rows = []
    for name, text in REFUSED.items():
        found = run(text, folder)
        seconds, megabytes = found["compile"], found["megabytes"]
        rows.append(
            [
                name,
                f"{seconds:.2f}",
                f"{megabytes:.0f}",
                "model error" if found["refused"] else "compiled",
            ]
        )
    method = "Compiling text that is past a [size limit](limits.md), in a new process."
    return Table(
        "Models past a limit", method, ["Model", "CPU seconds", "Peak MB", "Outcome"], rows
    )


def tables() -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        return [measure(Path(folder)) for measure in (_models, _data, _refusals)]


if __name__ == "__main__":
    print(json.dumps(_measure(Path(sys.argv[1]), solve=len(sys.argv) > 2)))
