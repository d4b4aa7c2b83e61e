"""Display in Jupyter, the cell magic, and the example script and notebook."""

import runpy
import sys

import nbformat
import pytest
from IPython.core.error import UsageError
from IPython.core.interactiveshell import InteractiveShell
from nbclient import NotebookClient
from traitlets.config import Config

import imprel
from support import EXAMPLES, assert_agrees, phi

# The cantilever of both examples fails above this force, at its shortest and at its longest.
SHORT, LONG = (7 * 48 / length**3 for length in (2.95, 3.05))
LOWER, UPPER = phi((9.5 - SHORT) / 1.5), phi((10.5 - LONG) / 1.5)


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    # A shell puts its own module in the place of __main__.
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    shell.run_line_magic("load_ext", "imprel")
    yield shell
    shell.cleanup()
    InteractiveShell.clear_instance()


def test_the_magic_binds_functions_and_data(shell):
    shell.user_ns.update(double=lambda x: 2 * x, loads=[1.0, 2.0, 3.0])
    cell = "extern double(x increasing)\ndata loads\nx ~ normal(mean=mean(loads), sd=1)\n"
    model = shell.run_cell_magic("imprel", "beam", cell + "limit g = 6 - double(x)")
    assert shell.user_ns["beam"] is model
    assert_agrees(model.solve("mc", samples=2000, seed=1).upper, phi(-1))


def test_an_error_counts_the_lines_of_the_cell_and_keeps_the_old_model(shell, capsys):
    old = shell.run_cell_magic("imprel", "", "x ~ normal(0, 1)")
    with pytest.raises(UsageError, match="`model` keeps its old value"):
        shell.run_cell_magic("imprel", "", "x ~ normal(0, 1)\nlimit g = 3 - y")
    assert ":3:15:" in capsys.readouterr().err
    assert shell.user_ns["model"] is old


@pytest.mark.parametrize("cell", ["extern f(x)", "data f"])
def test_what_the_notebook_lacks_is_named(shell, capsys, cell):
    with pytest.raises(UsageError):
        shell.run_cell_magic("imprel", "", cell)
    assert "`f` before this cell runs" in capsys.readouterr().err


@pytest.mark.parametrize("line", ["a b", "--trusted", "1st"])
def test_a_wrong_line(shell, line):
    with pytest.raises(UsageError, match=r"write %%imprel \[NAME\]"):
        shell.run_cell_magic("imprel", line, "x = 1")


def test_outside_code_needs_trust(shell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f.py").write_text("def f(x):\n    return x\n")
    cell = 'extern f(x increasing) = python("f.py:f")\nx ~ normal(0, 1)\nlimit g = f(x)'
    with pytest.raises(imprel.UsageError, match="trust"):
        shell.run_cell_magic("imprel", "", cell).solve("mc", samples=200)
    assert shell.run_cell_magic("imprel", "--trust", cell).solve("mc", samples=200).calls


def test_results_show_as_tables_and_figures_as_images(shell):
    model = imprel.parse("c = 1\nx ~ normal(mean=[0, 1], sd=1)\nlimit g = c - x")
    options = {"samples": 1024, "seed": 1}
    for shown in (
        model,
        model.solve("mc", **options),
        model.cdf("g", "mc", **options),
        model.sweep("c", [1, 2], "mc", **options),
        model.compare(["mc", "qmc"], **options),
        model.sensitivity("mc", **options),
    ):
        forms, _ = shell.display_formatter.format(shown)
        assert forms["text/plain"] == str(shown)
        assert "<table>" in forms["text/html"]
    assert shell.display_formatter.format(model.plot())[0]["image/png"]


def test_the_example_script(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["embed.py", str(tmp_path / "comparison.png")])
    script = runpy.run_path(str(EXAMPLES / "embed.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "No two results contradict each other." in printed
    assert ": MET." in printed
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    model = imprel.parse(script["MODEL"], functions={"tip_deflection": script["tip_deflection"]})
    result = model.solve("importance", max_calls=80_000, precision=0.1, seed=1)
    assert_agrees(result.lower, LOWER)
    assert_agrees(result.upper, UPPER)


@pytest.mark.slow
def test_the_example_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(EXAMPLES / "notebook.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [each for each in outputs if each.output_type != "execute_result"] == []
    assert sum("image/png" in each.data for each in outputs) == 3
    tables = [each.data["text/html"] for each in outputs if "text/html" in each.data]
    assert len(tables) == 3
    assert "No two results contradict each other." in tables[1]
