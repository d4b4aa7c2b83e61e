"""Failed runs, outside code, and the processes that run it."""

import json
import math
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest

import imprel
from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output import read_value
from imprel.compiler import templates
from imprel.compiler.externs import Reading
from support import example, is_gone

MC = {"backend": "mc", "samples": 24, "seed": 1}
REST = "\nx ~ normal(0, 1)\nlimit g = 0.5 - f(x)\n"
UNKNOWN_BELOW = imprel.parse("fn f(a) = a + 0*sqrt(a + 1)" + REST)
PYTHON = f'"{sys.executable}", "-S"'


def bounds(result):
    return result.lower, result.upper


def written(folder, provider, **files):
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text)
    (folder / "model.rel").write_text(f"extern f(a) = {provider}{REST}")
    return folder / "model.rel"


@pytest.mark.parametrize(
    ("failing", "error"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: math.nan, "returned NaN"),
        (lambda: None, "returned None"),
        (lambda: True, "returned True"),
        (lambda: sys.exit(3), "SystemExit"),
    ],
)
def test_a_failed_run_is_an_unknown_outcome(failing, error):
    functions = {"f": lambda a: failing() if a < -1 else a}
    result = imprel.parse("extern f(a)" + REST, functions=functions).solve(**MC)
    assert bounds(result) == bounds(UNKNOWN_BELOW.solve(**MC))
    runs = result.details["runs"]
    assert runs["failed"] == len(runs["failures"]) > 0
    assert all(each["inputs"]["a"] < -1 and error in each["error"] for each in runs["failures"])
    assert any(f"{runs['failed']} of 24 runs" in each and error in each for each in result.warnings)


@pytest.mark.parametrize("samples", [3, 5000])
def test_a_black_box_that_never_works_is_an_error(samples):
    points = []
    model = imprel.parse(
        "extern f(a)" + REST, functions={"f": lambda a: points.append(a) or len(a)}
    )
    with pytest.raises(imprel.RunError, match=r"has no len.*vectorised"):
        model.solve("mc", samples=samples)
    assert len(points) <= 16


def test_a_vectorised_function_must_give_a_value_for_each_point():
    model = imprel.parse("extern f(a) = python(vectorised=true)" + REST, functions={"f": np.sum})
    with pytest.raises(imprel.RunError, match="gave 1 for 24"):
        model.solve(**MC)


@pytest.mark.parametrize(
    ("failing", "error"),
    [("os._exit(7)", "exit code 7"), ("time.sleep(600)", "timed out after 1 s")],
)
@pytest.mark.slow
def test_a_worker_that_dies_or_hangs_costs_one_run(tmp_path, capfd, failing, error):
    source = (
        f"import os, time\ndef f(a):\n    print('chatter')\n    return {failing} if a < -1 else a"
    )
    path = written(tmp_path, 'python("solver.py:f", timeout=1 s)', solver_py=source)
    result = imprel.load(path, trust=True).solve(workers=2, **MC)
    assert bounds(result) == bounds(UNKNOWN_BELOW.solve(**MC))
    assert error in result.details["runs"]["failures"][0]["error"]
    assert capfd.readouterr().out == ""


def test_a_lambda_gives_the_same_wherever_it_runs():
    def solve(**where):
        functions = {"f": lambda a: a if a > -1 else math.nan}
        result = imprel.parse("extern f(a)" + REST, functions=functions).solve(**MC, **where)
        return bounds(result), result.calls, result.details

    with ThreadPoolExecutor(3) as executor:
        assert solve() == solve(workers=2) == solve(executor=executor)


def test_outside_code_needs_trust(tmp_path):
    mark = tmp_path / "ran"
    path = written(tmp_path, 'python("solver.py:f")', solver_py=f"open({str(mark)!r}, 'w')")
    assert "f in solver.py" in str(imprel.load(path, trust=True))
    with pytest.raises(imprel.UsageError, match="--trust"):
        imprel.load(path).solve(**MC)
    assert imprel.load(path, functions={"f": abs}).solve(**MC).calls == 24
    assert not mark.exists()
    with pytest.raises(imprel.RunError, match="defines no function `f`"):
        imprel.load(path, trust=True).solve(**MC)


def test_a_command_gets_a_fresh_folder_and_plain_arguments(tmp_path):
    source = """
import os, sys
assert sorted(os.listdir()) == ["deck.in", "mesh.txt", "solver.py"] and sys.argv[1] == "$x; *"
value = float(open("deck.in").read().split()[1])
if value < -1:
    sys.exit("diverged")
open("out", "w").write(f"u = 9\\nu = {value!r} mm")
"""
    provider = (
        f'command(({PYTHON}, "solver.py", "$x; *"), template="deck.in", files="mesh.txt", '
        'output="out", after="u =")'
    )
    path = written(tmp_path, provider, solver_py=source, deck_in="a {{a}}", mesh_txt="")
    result = imprel.load(path, trust=True).solve(**MC)
    assert bounds(result) == bounds(UNKNOWN_BELOW.solve(**MC))
    assert result.details["runs"]["failures"][0]["error"].endswith("exit code 1: diverged")


def hanging(folder, timeout=""):
    """Its fourth run starts a child, notes who and where it is, and hangs."""
    source = f"""
import os, subprocess, sys, time
with open({str(folder / "count")!r}, "a") as count:
    count.write("x")
    hang = count.tell() == 4
if hang:
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
    open("note", "w").write(f"{{os.getpid()}} {{child.pid}} {{os.getcwd()}}")
    __import__("shutil").copy("note", {str(folder / "draft")!r})
    os.rename({str(folder / "draft")!r}, {str(folder / "note")!r})
    time.sleep(600)
print(sys.argv[1])
"""
    provider = f'command(({PYTHON}, "solver.py", "{{{{a}}}}"){timeout})'
    return written(folder, provider, solver_py=source)


def assert_nothing_is_left(folder):
    program, child, workplace = (folder / "note").read_text().split(maxsplit=2)
    assert is_gone(program) and is_gone(child)
    assert not Path(workplace).exists()


def test_a_timeout_ends_the_whole_process_group(tmp_path):
    model = imprel.load(hanging(tmp_path, ", timeout=2 s"), trust=True)
    assert model.solve("mc", samples=6, seed=1).details["runs"]["failed"] == 1
    assert_nothing_is_left(tmp_path)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_a_stopped_command_keeps_its_runs_and_leaves_no_process(tmp_path, stop):
    path, journal = hanging(tmp_path), tmp_path / "runs.db"
    words = ["solve", path, "--trust", "--json", "--journal", journal, "-b", "mc", "--samples", "8"]
    with subprocess.Popen(
        [sys.executable, "-m", "imprel", *words],
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not (tmp_path / "note").exists():
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(0.3)
        os.kill(process.pid, stop)
        printed = process.communicate(timeout=60)[0]
    if stop == signal.SIGINT:
        (stopped,) = json.loads(printed)["results"]
        assert (stopped["converged"], stopped["calls"]) == (False, 3)
    assert_nothing_is_left(tmp_path)

    resumed = imprel.load(path, trust=True).solve("mc", samples=8, journal=journal)
    assert (resumed.details["runs"]["reused"], len((tmp_path / "count").read_text())) == (3, 9)
    unbroken = imprel.load(path, trust=True).solve("mc", samples=8, seed=resumed.seed)
    assert (bounds(resumed), resumed.calls) == (bounds(unbroken), unbroken.calls)


def test_max_seconds_stops_between_runs():
    model = imprel.parse("extern f(a)" + REST, functions={"f": lambda a: time.sleep(0.01) or a})
    result = model.solve("mc", max_seconds=0.3)
    assert not result.converged and result.calls <= 31


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"journal": "runs.db"}, "no black box"),
        ({"scheduler": "tcp://127.0.0.1:1", "backend": "subset"}, "does not apply"),
        ({"executor": 4}, "must be a `concurrent.futures` executor"),
        ({"executor": 4, "scheduler": "x"}, "not both"),
    ],
)
def test_options_that_do_not_apply(options, message):
    with pytest.raises(imprel.UsageError, match=message):
        example("toy_free").solve(**options)


def test_a_missing_or_misnamed_function():
    with pytest.raises(imprel.UsageError, match="nothing runs `f`"):
        imprel.parse("extern f(a)" + REST).solve()
    with pytest.raises(imprel.UsageError, match="no extern `h`"):
        imprel.parse("extern f(a)" + REST, functions={"h": abs})


@pytest.mark.parametrize(
    ("text", "after", "value"),
    [
        ("step 1\r\n 1.5D+02 \r\n\r\n", None, 150),
        ("0.25-100", None, 0.25e-100),
        ("u1: −2 mm\nu12: 7\nmenu1 4", "u1", -2),
        ("max   u = 1.5, 2.5", "max u", 1.5),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_output_is_read(text, after, value, encoding):
    assert (
        read_value(
            BytesIO(text.encode(encoding)), Reading("after" if after else "last line", text=after)
        )
        == value
    )


@pytest.mark.parametrize("text", ["1,5", "1,234.5", "1 234.5", "1.5e", "1.5 × 10^3", "****", "\n2"])
def test_doubtful_output_is_refused(text):
    with pytest.raises(RunFailure):
        read_value(BytesIO(f"u = {text}".encode()), Reading("after", text="u"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_template_keeps_its_bytes(encoding):
    text, used = templates.decode('é {"a":{{ a }}}\r\n{{a:6.2f}}'.encode(encoding))
    filled = templates.fill(text, {"a": 0.1}).encode(used)
    assert filled == 'é {"a":0.1}\r\n  0.10'.encode(encoding)
    with pytest.raises(templates.TemplateError, match="too wide"):
        templates.fill(text, {"a": 1e4})


def test_an_infinity_from_python_is_a_value_and_is_pointed_out():
    text = "extern life(a)\nx ~ normal(0, 1)\nlimit g = life(x) - 1"
    model = imprel.parse(text, functions={"life": lambda a: math.inf if a < 0 else 2.0})
    result = model.solve("mc", samples=50, seed=1)
    assert result.upper.value == 0
    assert "gave an infinity" in " ".join(result.warnings)
