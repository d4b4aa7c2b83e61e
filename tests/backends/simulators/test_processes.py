"""How programs are started and ended, here and on Windows."""

import os
import signal
import sys

import pytest

import imprel
from imprel.backends.simulators.processes import invocation
from support import is_gone

REST = "\nx ~ normal(0, 1)\nlimit g = f(x)\n"


def test_a_batch_file_gets_each_word_as_plain_text(monkeypatch):
    monkeypatch.setenv("COMSPEC", "cmd.exe")
    monkeypatch.setattr("shutil.which", {"abaqus": "/Program Files/abaqus.BAT"}.get)
    words = ["abaqus", "job=a&del b", "-1.5e+03", "", "my dir\\"]
    assert invocation(words, windows=True) == (
        '"cmd.exe" /d /v:off /s /c '
        '""/Program Files/abaqus.BAT" "job=a&del b" -1.5e+03 "" "my dir\\\\""'
    )
    for word in ("%PATH%", 'a" & del b', "a\nb"):
        with pytest.raises(ValueError, match="a batch file cannot be given"):
            invocation(["abaqus", word], windows=True)
    assert invocation(["solver.exe", "5%"], windows=True) == ["solver.exe", "5%"]


def solve(folder, script, options=""):
    (folder / "s.py").write_text(script)
    words = '("{{python}}", "-S", "s.py", "{{a}}")'
    (folder / "m.rel").write_text(f"extern f(a) = command({words}{options}){REST}")
    return imprel.load(folder / "m.rel", trust=True).solve("mc", samples=1, seed=1)


def starting_a_child(folder):
    """The child leaves the program's process group, and keeps its standard output open."""
    return (
        "import subprocess, time\n"
        "child = subprocess.Popen(['sleep', '600'], start_new_session=True)\n"
        f"open({str(folder / 'child')!r}, 'w').write(str(child.pid))\n"
    )


def test_a_timeout_ends_a_child_in_another_session(tmp_path):
    with pytest.raises(imprel.RunError, match="timed out"):
        solve(tmp_path, starting_a_child(tmp_path) + "time.sleep(600)", ", timeout=2 s")
    assert is_gone((tmp_path / "child").read_text())


def test_a_service_that_outlives_the_program_is_not_waited_for(tmp_path):
    result = solve(tmp_path, starting_a_child(tmp_path) + "print(-1)")
    os.kill(int((tmp_path / "child").read_text()), signal.SIGKILL)
    assert result.upper.value == 1


def test_a_model_can_name_the_python_that_runs_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    script = f"import sys; print(-1 if sys.executable == {sys.executable!r} else 1)"
    assert solve(tmp_path, script).upper.value == 1
