import csv
import json
import math
import os
import signal
import subprocess
import sys
import time

import pytest

from support import EXAMPLES, EXPECTED, phi, run, strict_json

TWO_LIMITS = "x ~ normal(0, 1)\nc = 2\nlimit first = c - x\nlimit second = c + 1 - x\n"


@pytest.fixture
def model(tmp_path):
    def write(text):
        (tmp_path / "model.rel").write_text(text, encoding="utf-8")
        return tmp_path / "model.rel"

    return write


def test_solve_prints_the_bounds_and_what_they_rest_on():
    done = run("solve", EXAMPLES / "tube.rel", "--seed", 1)
    assert (done.exit_code, done.stderr) == (0, "")
    upper = next(line.split() for line in done.stdout.splitlines() if line.startswith("upper"))
    assert float(upper[1]) == pytest.approx(EXPECTED["tube"]["upper"], rel=0.04)
    assert float(upper[2]) < float(upper[1]) < float(upper[4])
    for words in ("reliability index", "extremes found without a search", "seed 1,", "calls"):
        assert words in done.stdout


def test_json_has_the_documented_shape_and_warnings_stay_out_of_it():
    done = run("solve", EXAMPLES / "edge_never_to_always.rel", "--json", "-b", "mc")
    document = strict_json(done.stdout)
    assert document["format"] == 1
    (result,) = document["results"]
    assert result.keys() >= {"limit", "backend", "seed", "calls", "seconds", "lower", "upper"}
    assert result.keys() >= {"relaxed", "proved", "converged", "warnings", "details"}
    assert result["lower"].keys() == {"value", "ci", "beta", "attained_at", "outer"}
    assert "warning: no failure was seen" in done.stderr


def test_a_drawn_seed_repeats_the_run(model):
    file = model(TWO_LIMITS)
    first = json.loads(run("solve", file, "--json").stdout)["results"]
    assert [each["limit"] for each in first] == ["first", "second"]
    again = json.loads(run("solve", file, "--json", "--seed", first[0]["seed"]).stdout)["results"]
    assert [each["upper"] for each in again] == [each["upper"] for each in first]


def test_limit_set_and_option(model):
    arguments = ["--limit", "second", "--set", "c=0", "-b", "qmc", "-O", "sequence=halton"]
    done = run("solve", model(TWO_LIMITS), *arguments, "--samples", "1e4", "--json")
    (result,) = json.loads(done.stdout)["results"]
    assert result["upper"]["value"] == pytest.approx(phi(-1), rel=0.01)
    assert "10,000 Halton" in result["details"]["method"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-b", "sbset"], "did you mean `subset`"),
        (["--limit", "frist"], "did you mean `first`"),
        (["--samples", "0"], "`samples` must be a whole number, at least 1"),
        (["--precision", "nan"], "`precision` must be a number"),
        (["--seed", "-1"], "`seed` must be"),
        (["-b", "mc", "-O", "sequence=halton"], "it belongs to `qmc`"),
        (["-b", "qmc", "-O", "sequence=sobel"], "did you mean `sobol`"),
        (["-O", "limit=first"], "no option `limit`"),
        (["-O", "novalue"], "NAME=VALUE"),
        (["--seed", "1", "-O", "seed=2"], "given twice"),
        (["--set", "k=1"], "`k`"),
        (["--sweep", "c=0:5:-1"], "a step of -1 does not"),
        (["--sweep", "c=a:b"], "NAME=START:STOP:STEP"),
        (["--sweep", "c=1,2", "--set", "c=3"], "both --set and --sweep"),
    ],
)
def test_wrong_usage_exits_2_with_the_cause(model, arguments, message):
    done = run("solve", model(TWO_LIMITS), *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


def test_a_wrong_model_shows_every_fault_in_place(model):
    done = run("check", model("x ~ normal(mean=0, sd=-1)\ny ~ nromal(0, 1)\nlimit g = x + y\n"))
    assert done.exit_code == 2
    assert "model.rel:1:" in done.stderr
    assert "model.rel:2:5" in done.stderr
    assert "^^^^^^" in done.stderr
    assert run("solve", "no such file.rel").exit_code == 2


def test_check_says_what_was_understood(model):
    text = (
        "c = [1, 2] mm\nr ~ pbox(normal(mean=[4, 5] kN, sd=1 kN))\n"
        "s ~ normal(mean=[0, 1], sd=1) kN\n"
        "w, spare ~ uniform(0, 1)\ncopula frank(theta=2) on r, s\n"
        "limit g = r - s - sin(9*w) * 1 kN\n"
    )
    rows = [line.split("  ") for line in run("check", model(text)).stdout.splitlines()]
    rows = [[cell.strip() for cell in row if cell] for row in rows]
    assert ["g", "kN", "r", "s", "w"] in rows
    assert ["c", "[1, 2]", "mm"] in rows
    assert ["r, s", "frank(theta=2)"] in rows
    assert ["Unused by any limit state: spare."] in rows
    assert {tuple(row[:2]) for row in rows} >= {("r", "free p-box"), ("s", "parametric p-box")}


def test_a_sweep_gives_each_value_in_the_users_unit(model):
    file = model("x ~ normal(0, 1) mm\ngap = 2 mm\nlimit g = gap - x\n")
    results = json.loads(run("solve", file, "--sweep", "gap=0.1:0.3:0.1 cm", "--json").stdout)
    for result, gap in zip(results["results"], (1, 2, 3), strict=True):
        assert result["upper"]["value"] == pytest.approx(phi(-gap), rel=0.04)
        at = result["details"]["sweep"]
        assert at["value"] * {"mm": 1, "cm": 10}[at["unit"]] == pytest.approx(gap)


def test_the_ageing_structure_over_time():
    done = run("mean", EXAMPLES / "ageing.rel", "pf", "--sweep", "T=0:40:20")
    rows = [line.split() for line in done.stdout.splitlines() if line[:1].isdigit()]
    assert [row[0] for row in rows] == ["0", "20", "40"]
    assert float(rows[2][5]) == pytest.approx(EXPECTED["ageing"]["upper"], rel=0.005)


def test_cdf_as_csv_and_json(model):
    file = model("x ~ pbox(normal(mean=[0, 1], sd=1)) kN\n")
    done = run("cdf", file, "x", "--at", "-1", "--quantile", "0.5", "--csv", "--seed", 1)
    rows = {row["kind"]: row for row in csv.DictReader(done.stdout.splitlines())}
    assert float(rows["cdf"]["upper"]) == pytest.approx(phi(-1), rel=0.04)
    assert float(rows["quantile"]["upper"]) == pytest.approx(1, abs=0.01)
    assert rows["exceedance"]["unit"] == "kN"
    (band,) = strict_json(run("cdf", file, "x", "--json").stdout)["results"]
    assert (band["question"], len(band["quantiles"])) == ("cdf", 11)


def test_an_unbounded_mean_is_null_in_json():
    done = run("mean", EXAMPLES / "edge_undefined.rel", "g", "--json")
    assert strict_json(done.stdout)["results"][0]["upper"]["value"] is None


def test_help_imports_nothing_heavy():
    code = "import sys, imprel.commands.app; print({'numpy', 'lark', 'scipy'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "set()"


def test_solve_loads_neither_pictures_nor_templates():
    code = (
        "import sys, imprel.commands.app\n"
        "imprel.commands.app.app(sys.argv[1:], standalone_mode=False)\n"
        "print({'matplotlib', 'jinja2'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, "solve", EXAMPLES / "toy_free.rel", "-b", "mc"]
    done = subprocess.run([*command, "--samples", "100"], capture_output=True, text=True)
    assert done.stdout.startswith("Probability of failure")
    assert done.stdout.endswith("set()\n")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar_and_ctrl_c_gives_the_estimate_so_far():
    import pty

    leader, follower = pty.openpty()
    arguments = ["solve", EXAMPLES / "toy_free.rel", "-b", "mc", "--samples", "1e10", "--json"]
    arguments += ["--seed", "1"]
    with subprocess.Popen(
        [sys.executable, "-m", "imprel", *arguments],
        stdout=subprocess.PIPE,
        stderr=follower,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "120"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(follower)
        screen, give_up = b"", time.monotonic() + 120
        while b"calls" not in screen and time.monotonic() < give_up:
            screen += os.read(leader, 4096)
        process.send_signal(signal.SIGINT)
        output = process.communicate(timeout=120)[0]
    os.close(leader)
    (result,) = json.loads(output)["results"]
    assert b"Ctrl-C" in screen
    assert (process.returncode, result["converged"]) == (0, False)
    assert "interrupted" in result["warnings"][0]
    truth = EXPECTED["toy_free"]["upper"]
    assert abs(result["upper"]["value"] - truth) < 4 * math.sqrt(truth / result["calls"])
