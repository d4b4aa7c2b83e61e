"""Pictures hold the right numbers, cope with extreme ones, and lose nothing."""

import math
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.special import ndtr

import imprel
from imprel import Bound, Comparison, Result, Sensitivity, Sweep
from imprel.answers.studies import Effect
from imprel.output import files
from imprel.plots import canvas, scales
from imprel.plots.figures import draw
from support import EXAMPLES, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BEAM = EXAMPLES / "beam.rel"
LOAD = "F ~ pbox(normal(mean=[1, 2], sd=1)) kN\nlimit g = 5 kN - F"


def result(lower, upper, **more):
    bounds = [
        each if isinstance(each, Bound) else Bound(each, (each, each)) for each in (lower, upper)
    ]
    fields = {"limit": "g", "backend": "mc", "seed": 1, "calls": 1} | more
    return Result(lower=bounds[0], upper=bounds[1], **fields)


def texts(figure):
    """All that a reader sees, once it is drawn."""
    root = ElementTree.fromstring(canvas.encoded(figure, "svg"))
    return [each.text for each in root.iter("{http://www.w3.org/2000/svg}text")]


def line(axes, label):
    (found,) = [each for each in axes.lines if each.get_label().startswith(label)]
    return found.get_xydata()


def test_a_p_box_is_drawn_where_it_is():
    figure = imprel.parse(LOAD).plot()
    for label, mean in (("upper", 1), ("lower", 2)):
        x, p = line(figure.axes[0], label)[2:-2].T
        assert p == pytest.approx(ndtr(x - mean), rel=1e-6)
    assert "F (kN)" in texts(figure)


def test_every_kind_of_law():
    laws = [
        "normal(mean=[1e-9, 2e-9], sd=1e-9)",
        "interval(2, 2)",
        "fuzzy(1, 2, 3)",
        "evidence([1, 2]: 0.3, [0, 4]: 0.7)",
        "moments(mean=1, sd=0.2)",
        "moments(mean=3)",
        "chebyshev(mean=2e11, sd=1e9)",
        "ks(seen, confidence=0.9)",
        "student_t(df=0.5, loc=0, scale=1)",
    ]
    text = "data seen\nk = [1, 2] m\n" + "\n".join(f"x{n} ~ {law}" for n, law in enumerate(laws))
    figure = imprel.parse(text, data={"seen": range(20)}).plot()
    assert {f"x{n}" for n in range(len(laws))} | {"k (m)"} <= set(texts(figure))
    # Focal elements come in any order, and their CDFs must rise all the same.
    assert all((np.diff(each.get_xdata()) >= 0).all() for a in figure.axes for each in a.lines)


def test_among_many_variables_the_used_and_imprecise_come_first():
    text = "\n".join(f"u{n} ~ normal(mean={n}, sd=1)" for n in range(20))
    text += "\nx[1..1000] ~ normal(0, 1)\nz ~ interval(0, 1)\nlimit g = z + sum(x[i] for i in 1..9)"
    figure = imprel.parse(text).plot()
    assert [each.get_xlabel() for each in figure.axes[:3]] == ["z", "x[1] and 999 more", "u0"]
    assert "Inputs (showing 1011 of 1,021)" in texts(figure)


def test_the_draws_that_a_variable_is_made_of_are_not_counted_as_inputs():
    text = "y ~ normal(0, 1)\nx ~ mixture(normal(y, 1): 0.5, normal(3, 1): 0.5)"
    assert "Inputs (showing 1 of 2)" in texts(imprel.parse(text).plot())


def test_the_band_holds_the_true_curves():
    figure = imprel.parse(LOAD).cdf("F", "qmc", samples=2**14, seed=1).plot()
    rising, falling = figure.axes
    for axes, label, curve in (
        (rising, "upper", lambda x: ndtr(x - 1)),
        (rising, "lower", lambda x: ndtr(x - 2)),
        (falling, "upper", lambda x: ndtr(2 - x)),
        (falling, "lower", lambda x: ndtr(1 - x)),
    ):
        x, p = line(axes, label).T
        assert p == pytest.approx(curve(x), abs=4 * math.sqrt(0.25 / 2**14))
        shading = axes.collections[0].get_paths()[0]
        assert all(shading.contains_point((at, curve(at))) for at in (0.1, 1.3, 2.9))
        assert not shading.contains_point((3.1, 0.5))


@pytest.mark.parametrize(
    ("text", "backend", "options", "kind", "label"),
    [
        (LOAD, "mc", {"samples": 10_000}, "convergence", "samples"),
        (LOAD, "subset", {"samples": 1000}, "convergence", "threshold of g (kN)"),
        (LOAD, "kriging", {"max_calls": 8, "precision": 0.2}, "design", "g (kN)"),
        (LOAD, "ipm", {"samples": 200, "precision": 0.2}, "reliability", "confidence"),
        ("F ~ moments(mean=1, sd=1) kN\nlimit g = 4 kN - F", "lp", {}, "fragility", "F (kN)"),
    ],
)
def test_what_each_backend_leaves_draws_the_same_once_saved(
    tmp_path, text, backend, options, kind, label
):
    solved = imprel.parse(text).solve(backend, seed=1, **options)
    (tmp_path / "saved.json").write_text(solved.to_json())
    (loaded,) = imprel.load_results(tmp_path / "saved.json")
    seen = texts(solved.plot(kind=kind))
    assert label in seen
    assert texts(loaded.plot(kind=kind)) == seen
    if backend == "lp":
        # Cantelli's inequality is reached with a mass of 1 / (1 + 3^2) at the limit.
        assert "0.1" in seen


def test_a_kind_that_is_not_there():
    with pytest.raises(imprel.UsageError, match="no picture `design`; it has bounds"):
        result(0.1, 0.2).plot(kind="design")


@pytest.mark.parametrize(
    ("lower", "upper", "question"),
    [
        (0, 0, "failure"),
        (1, 1, "failure"),
        (Bound(0, (0, 1e-18)), Bound(1, (0.5, 1)), "failure"),
        (5e-324, 1e-300, "failure"),
        (1e-18, 1e-18, "failure"),
        (-math.inf, math.inf, "mean"),
        (Bound(3, (-math.inf, 4)), 1e308, "mean"),
    ],
)
def test_extreme_bounds(lower, upper, question):
    at = {"sweep": {"name": "T", "value": 2.0, "unit": "s"}}
    extreme = result(lower, upper, question=question, converged=False, details=at)
    assert "NOT CONVERGED" in texts(extreme.plot())
    assert {"NOT CONVERGED", "T (s)"} <= set(texts(Sweep((extreme,)).plot()))


@settings(max_examples=40)
@given(st.lists(st.floats(0, 1) | st.sampled_from([0, 1, 1e-18]), min_size=1, max_size=4))
def test_a_probability_axis_holds_every_value_in_order(values):
    axes = Figure().subplots()
    scales.probability(axes, "x", values)
    to_frame = axes.transData + axes.transAxes.inverted()
    places = to_frame.transform([(each, 0) for each in sorted(values)])[:, 0]
    assert ((places > 0) & (places < 1)).all()
    assert (np.diff(places) >= 0).all()
    ticks = axes.get_xticks()
    labels = axes.xaxis.get_major_formatter().format_ticks(ticks)
    assert len(set(labels)) == len(labels) > 0
    assert [float(each) for each in labels] == pytest.approx(ticks, rel=1e-3, abs=0)


def test_a_sweep_is_drawn_in_order_with_its_requirement():
    def at(value):
        verdict = {"outcome": "not_met", "max_pf": 1e-4, "reason": ""}
        details = {"sweep": {"name": "T", "value": value, "unit": ""}, "verdict": verdict}
        return result(10.0**-value, 10.0 ** (1 - value), details=details)

    (axes,) = Sweep((at(5), at(2), at(3))).plot().axes
    assert line(axes, "upper").tolist() == [[2, 0.1], [3, 0.01], [5, 1e-4]]
    assert set(line(axes, "required")[:, 1]) == {1e-4}


def test_many_limits_keep_the_highest_and_say_so():
    seen = texts(draw([result(0, n / 100, limit=f"g{n}") for n in range(32)]))
    assert "Probability of failure (the highest 30 of 32)" in seen
    assert "g31" in seen
    assert "g1" not in seen


def test_comparisons_and_rankings():
    one = result(0.1, 0.2)
    both = Comparison("g", (one, replace(one, backend="lp")), disagreements=("they differ",))
    assert "Probability of failure of g, by backend: THEY DISAGREE" in texts(both.plot())
    assert "No backend gave a result." in texts(Comparison("g", ()).plot())
    effects = (Effect("x", "", "", 0.7, (0.6, 0.8), one), Effect("y", "", "", -0.1, (-9, 1), one))
    (axes,) = Sensitivity(one, effects).plot().axes
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([0.7, -0.1])
    assert "No input was ranked." in texts(Sensitivity(one, ()).plot())


def test_names_stay_text_whatever_the_settings():
    name = r"_$\frac{<b>$ 荷重"
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        before = dict(matplotlib.rcParams.copy())
        seen = texts(result(1, 2, limit=name, unit="$^$", question="mean").plot())
        assert dict(matplotlib.rcParams.copy()) == before
    assert {name, f"mean of {name} ($^$)"} <= set(seen)


def test_pyplot_is_never_loaded_and_help_loads_no_matplotlib():
    code = (
        "import sys, imprel.commands.app\n"
        "assert not {'matplotlib', 'numpy', 'pygments.lexer'} & set(sys.modules)\n"
        "imprel.parse('x ~ interval(0, 1)').plot()._repr_png_()\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


COMMANDS = [
    ("check", BEAM),
    ("solve", BEAM, "-b", "mc", "--samples", 1000, "--json"),
    ("mean", BEAM, "deflection", "--samples", 1024, "--sweep", "a=2,3 m"),
    ("cdf", BEAM, "deflection", "--samples", 1024, "--at", 35),
    ("compare", BEAM, "-b", "mc,qmc", "--samples", 1024),
    ("sensitivity", BEAM, "-b", "mc", "--samples", 1000),
]


@pytest.mark.parametrize(
    ("command", "name", "start"),
    list(
        zip(
            COMMANDS,
            ["a.PNG", "a.pdf", "a.svg"] * 2,
            [b"\x89PNG", b"%PDF", b"<?xml"] * 2,
            strict=True,
        )
    ),
)
def test_each_command_draws(tmp_path, command, name, start):
    assert run(*command, "--plot", tmp_path / name).exit_code == 0
    assert (tmp_path / name).read_bytes().startswith(start)
    assert [each.name for each in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("command", COMMANDS)
def test_a_bad_path_is_refused_before_solving(tmp_path, command):
    (tmp_path / "folder.png").mkdir()
    for name, cause in (
        ("a.gif", "must end in .png, .svg or .pdf"),
        ("missing/a.png", "there is no folder"),
        ("folder.png", "it is a folder"),
        ("a" * 300 + ".png", "cannot write"),
    ):
        done = run(*command, "--plot", tmp_path / name)
        assert (done.exit_code, done.stdout) == (2, "")
        assert cause in done.stderr


def test_the_model_is_never_overwritten(tmp_path):
    model = tmp_path / "model.svg"
    model.write_text(LOAD)
    (tmp_path / "soft.svg").symlink_to(model)
    (tmp_path / "hard.svg").hardlink_to(model)
    for name in ("model.svg", "soft.svg", "hard.svg"):
        assert run("check", model, "--plot", tmp_path / name).exit_code == 2
    assert model.read_text() == LOAD


def test_a_full_disk_loses_neither_the_result_nor_the_old_picture(tmp_path, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(28, "No space left on device")

    (tmp_path / "a.png").write_text("old")
    monkeypatch.setattr(files.Path, "write_bytes", full)
    done = run("solve", BEAM, "-b", "mc", "--samples", 1000, "--plot", tmp_path / "a.png")
    assert done.exit_code == 1
    assert "Probability of failure of g" in done.stdout
    assert "No space left" in done.stderr
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
