"""What tests of several areas share."""

import functools
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from typer.testing import CliRunner

import imprel
from imprel.commands.app import app

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
EXPECTED = json.loads((EXAMPLES / "expected.json").read_text(encoding="utf-8"))


def example(name):
    return imprel.load(EXAMPLES / f"{name}.rel")


def phi(score):
    return math.erfc(-score / math.sqrt(2)) / 2


def assert_agrees(bound, truth, tolerance=0.0, widest=0.25):
    """The truth is within twice the 95% interval (four standard errors), and that is narrow.

    `tolerance` is the reference's own relative error.
    """
    low, high = bound.ci
    slack = tolerance * abs(truth)
    assert 2 * low - bound.value - slack <= truth <= 2 * high - bound.value + slack, (bound, truth)
    assert high - low <= 2 * widest * abs(truth), (bound, truth)


def assert_matches_case(result, name, sides=("lower", "upper"), widest=0.25):
    case = EXPECTED[name]
    for side in sides:
        bound = getattr(result, side)
        if case[side] == 0:
            assert bound.value < 1e-15
        else:
            assert_agrees(bound, case[side], case["tolerance"], widest)


def run(*arguments):
    """The command line, in this process."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def strict_json(text):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads(text, parse_constant=refuse)


def is_gone(process):
    for _ in range(200):
        state = subprocess.run(["ps", "-o", "stat=", "-p", str(process)], capture_output=True)
        if state.stdout.strip()[:1] in (b"", b"Z"):
            return True
        time.sleep(0.05)
    return False


def needs(found, program):
    """Skips a test whose program is missing, except in CI, which installs it."""
    return pytest.mark.skipif(not (found or os.environ.get("CI")), reason=f"it needs {program}")


@functools.cache
def can_mount():
    if not shutil.which("unshare"):
        return False
    mounting = ["unshare", "-rm", "mount", "-t", "tmpfs", "none", tempfile.gettempdir()]
    return not subprocess.run(mounting, capture_output=True).returncode


def with_a_disk(folder, mounting, *arguments):
    """The command line, in a process that alone sees what these commands mount."""
    folder.mkdir(exist_ok=True)
    command = ["sh", "-ec", f'{mounting}; exec "$@"', "-", sys.executable, "-m", "imprel"]
    return subprocess.run(["unshare", "-rm", *command, *arguments], capture_output=True, text=True)
