"""Output as real solvers write it, and as it is left when they or their disk break down."""

import sqlite3
import tracemalloc
from contextlib import closing
from io import BytesIO

import pytest
from hypothesis import given
from hypothesis import strategies as st

import imprel
from imprel.backends.simulators import output_lines
from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output import read_value
from imprel.compiler.externs import Reading
from support import can_mount, run, with_a_disk

MC = {"backend": "mc", "samples": 12, "seed": 1}
TITLE = "D I S P L A C E M E N T"


def read(text, kind, mark=None, **where):
    return read_value(BytesIO(text.encode()), Reading(kind, text=mark, **where))


def page(number, rows, title=f"{TITLE}   V E C T O R", job="", label="      CASE.A"):
    lines = [
        f"1    {job:60}MAY  14, 2022  FE.SOLVER  3/08/20   PAGE {number:4}",
        label,
        f"0{'SUBCASE 1':>70}",
        " ",
        f"{title:>60}",
        " ",
        "      POINT ID.   TYPE     T1     T2     T3     R1     R2     R3",
        *(f"{node:14}      G    0.0  {value:13.6E}  0.0  0.0  0.0  0.0" for node, value in rows),
    ]
    return "\n".join(lines) + "\n"


@given(
    st.lists(st.lists(st.integers(-999, 999), min_size=1, max_size=3), min_size=1, max_size=3),
    st.sampled_from(["", "WING BOX", "747 WING"]),
    st.sampled_from(["", "      CASE.A"]),
)
def test_a_listing_is_read_over_its_pages_and_no_further(pages, job, label):
    values, text = [], ""
    for number, rows in enumerate(pages, 1):
        text += page(number, enumerate(rows, len(values) + 1), job=job, label=label)
        values += rows
    text += page(9, [(50, 1e6)], "F O R C E S   O F   C O N S T R A I N T", job, label)
    assert read(text, "max_abs", TITLE, column=4) == max(map(abs, values))
    assert read(text, "cell", TITLE, column=4, row=-1) == values[-1]
    assert read(text, "cell", TITLE, column=4, key=1) == values[0]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("u\n 1 2.5\n\fBridge, page 2 of 3\n 2 7.5\n", 7.5),
        ("u\n  1 2.5\n1\n\n  Solver 2020\n", 2.5),
        ("u\n\n NODE FOOT-  U1\n      NOTE\n\n    1  2.5\n\n MAXIMUM  9\n", 2.5),
        ("u\nnode  sag\n(-)   (mm)\n1 2.5\n", 2.5),
        ("u\nnode sag (mm) turn [rad]\n1 2.5 0\n", 2.5),
        ("u\nnode sag turn\n(mm) (rad)\n1 2.5 0\n", 2.5),
        ("u\nStep 9\n1 2.5 0\n", 2.5),
        ("u\n1 2.5\nforces\n1 99\n", 2.5),
        ("u\n1 2.5\n\nreactions\n7 99\n", 2.5),
        ("u\n1 2.5\n\nError norms\nnode norm\n-----\n2 99\n", 2.5),
        ("u\nnode  sag\n-----\n -  mm\n-----\n1 2.5\n", 2.5),
        ("u\nNode number X disp Y disp\n1 1.5 0.1\n2 2.5 fixed\n", 2.5),
        ("u\n\n LOAD STEP= 1  SUBSTEP= 1\n\n THE FOLLOWING ARE GLOBAL\n\n NODE  UX\n 1 2.5\n", 2.5),
        ("u\nAll values in mm\n\nnode  sag\n\n(-)   (mm)\n1 2.5\n", 2.5),
        ("u\n  shift  turn\n  -----  ----\nnode  x  r\n1 2.5 0\n", 2.5),
        ("u\n 1 2.5 0.0\n1  JOB 2024\n 2 7.5 0.0\n", 7.5),
        ("u\n1 2.5 0.0\n\f12 MAR 2024\n2 7.5 0.0\n", 7.5),
        ("u\nnode x y\n1 2.5 0\n\nSeite 2 Brücke\nnode x y\n2 7.5 0\n", 7.5),
        ("u\n1 2.5\n\nu is saved\n", 2.5),
        ("LICENSEE" + "\0" * 72 + "\nu\n1 2.5\0\0\n", 2.5),
    ],
)
def test_text_around_a_table_is_no_row(text, value):
    assert read(text, "max", "u", column=2) == value


@pytest.mark.parametrize(
    "text",
    [
        "u at time 0.1E+01\n\n forces (fx,fy) for set A and time  0.1E+01\n\n 1 500.0\n",
        "u\nnode sag\n\nforces\nnode force\n1 500\n",
        "u\nnode sag\nforces\nnode force\n1 500\n",
        "u\nnode sag\n\nnode force\n1 500\n",
        "u\nnode  sag\nelem  force\n1 500\n",
        "u\nid  sag\n-------\nid  force\n1 500\n",
        "u\nnode,sag\nnode,force\n1,500\n",
        "u\n\nSTRESSES AT NODES\n1 500 500\n",
        "u\nno results found\n1 500 500\n",
        "The following is u\n\nThe following is f\nnode  f\n1 500\n",
        "u\nno results were asked for\n1 500\n",
        "node   u   v\n\nnode   f   g\n1 500 500\n",
        "u\n\n     F O R C E S   O F   C O N S T R A I N T\n 1 500\n",
        "u in step 1\n1 2.5\n\nu in step 2\n",
        "u in step 1\n1 2.5\n\nu in step 2\n\nforces in step 2\n1 500\n",
    ],
)
@pytest.mark.parametrize("how", [{"kind": "max"}, {"kind": "cell", "key": 1}])
def test_an_empty_table_gives_no_other_tables_numbers(text, how):
    with pytest.raises(RunFailure, match="no table below"):
        read(text, mark="u", column=2, **how)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("u\n1 2.5\n*WARNING: poor element\n2 7.5\n", "interrupted by"),
        ("u\n1 2.5\nWARNING: poor element\nsee the log\n\n5 7.5\n", "interrupted by"),
        ("u\nnode sag\n1 2.5\n\nBridge, sheet 2\n\nnode sag\n2 7.5\n", "interrupted by"),
        ("u\n1 2.5 0.0\n12 MAR 2024\n", "not in the row"),
        ("u\n1 2.5 0 0\n1 14 MAI Seite\n", "not in the row"),
        ("u\nstrut 2.5 0\ntie rod 9.5 0\npost 1.5 0\n", "interrupted by"),
        ("u\nStep 9\n1 2.5\n", "a title or a row"),
        ("u\n1 2.5\n2 -Infinity\n", "gave '-Infinity'"),
        ("u\n1 2.5\n2 -1.#IND00\n", "gave '-1.#IND00'"),
    ],
)
def test_a_spoilt_table_fails_the_run(text, cause):
    with pytest.raises(RunFailure, match=cause):
        read(text, "max", "u", column=2)


@pytest.mark.parametrize(
    "word", ["-1.#IND00", "1.#INF", "-1.#QNAN0", "1.#J", "-Infinity", "inf", "-nan(ind)", "1e999"]
)
def test_what_is_not_finite_fails_the_run(word):
    for text, kind, mark in (
        (word, "last line", None),
        (f"u = 1\nu = {word} mm", "after", "u"),
        (f"u = {word}", "match", r"u = (\S+)"),
        (f"u = {word}", "match", r"u = ([-\d.]+)"),
    ):
        with pytest.raises(RunFailure):
            read(text, kind, mark)


@given(st.text("a1 é\r\n"), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_pieces_make_up_the_whole_text(rest, encoding):
    text = "a first line\n" * 2 + rest
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(output_lines, "_BLOCK", 16)
        blocks = list(output_lines.blocks_of(BytesIO(text.encode(encoding))))
    assert "".join(blocks) == text.replace("\r\n", "\n").replace("\r", "\n")
    assert all(each.endswith("\n") for each in blocks[:-1])


@pytest.mark.parametrize(
    "reading", [Reading("after", text="tip"), Reading("last line"), Reading("max", None, "u", 1)]
)
def test_a_long_log_is_never_held_whole(tmp_path, reading):
    (tmp_path / "log").write_text(f"tip 7\n{'iterating ' * 10}\n" * 300_000 + "tip 2\nu\n2\n")
    with (tmp_path / "log").open("rb") as file:
        tracemalloc.start()
        value, (_, peak) = read_value(file, reading), tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert value == 2
    assert peak < (tmp_path / "log").stat().st_size / 2


@pytest.mark.skipif(not can_mount(), reason="it needs the right to mount a disk")
@pytest.mark.parametrize(
    "writer",
    [
        '("sh", "-c", "yes u 9 | head -c 2000000; echo u {{a}}")',
        # It frees the disk again before it ends.
        '("sh", "-c", "yes >scratch; yes u 9 | head -c 2000000; rm scratch; echo; echo {{a}}")',
        '("sh", "-c", "(yes u 9 | head -c 2000000; echo u {{a}}) >out; true"), output="out"',
    ],
)
def test_a_full_disk_is_an_error_and_no_result(tmp_path, writer):
    model, journal, disk = tmp_path / "m.rel", tmp_path / "j", tmp_path / "disk"
    model.write_text(
        f'extern f(a) = command({writer}, after="u")\nx ~ normal(0, 1)\nlimit g = f(x)'
    )
    words = ["solve", model, "--trust", "-b", "mc", "--samples", "2", "--journal", journal]
    done = with_a_disk(disk, f"mount -t tmpfs -o size=1m none {disk}; export TMPDIR={disk}", *words)
    assert (done.returncode, "No space left" in done.stderr) == (1, True), done.stderr
    with closing(sqlite3.connect(journal)) as database:
        assert not database.execute("SELECT * FROM runs").fetchall()


def formatted(place, law):
    text = f'extern f(a) = command(("echo", "{place}"), after="v")\nx ~ {law}\nlimit g = f(x)'
    return imprel.parse(text, trust=True)


@pytest.mark.parametrize(
    ("place", "law"),
    [
        ("v {{a:10.3f}}", "lognormal(median=2e-4, log_sd=0.3)"),
        ("v {{a:10.3f}}", "lognormal(median=2e-4, log_sd=2)"),
        ("v {{a:.3e}}", "normal(1000, 0.1)"),
        ("v {{a/1e6:.4f}} # {{a}}", "normal(100, 10)"),
        ("v {{a:.1f}}", "evidence([1.234, 1.234]: 0.5, [1.789, 1.789]: 0.5)"),
        ("v {{a:.0f}}", "normal(10, 1)"),
        ("v {{a:.3f}}", "evidence([2e-4, 2e-4]: 1)"),
    ],
)
def test_a_format_that_writes_away_an_input_is_refused(place, law):
    with pytest.raises(imprel.UsageError, match=r"`\{\{a.*` writes .* more digits"):
        formatted(place, law).solve(**MC)


@pytest.mark.parametrize(
    "place", ["v {{a:10.3f}}", "v {{a}} # {{a:.0f}} elements", "v {{a}} # {{a*cos(pi/2):.3f}}"]
)
def test_a_format_that_keeps_the_variation_is_taken(place):
    exact = imprel.parse("x ~ normal(0, 1)\nlimit g = x").solve(black_box=True, **MC)
    assert formatted(place, "normal(0, 1)").solve(**MC).upper == exact.upper


def test_the_small_steps_of_a_gradient_do_not_condemn_a_format():
    result = formatted("v {{a - 2e5:.4e}} # {{a:.4e}}", "normal(210123, 6123)").solve("form")
    assert result.upper.beta == pytest.approx(10123 / 6123, rel=1e-3)


def test_try_shows_the_ends_of_a_long_output(tmp_path):
    (tmp_path / "m.rel").write_text(
        'extern f(a) = command(("seq", "{{a}}", "1000"))\nx ~ normal(1, 1)\nlimit g = f(x)'
    )
    shown = run("try", tmp_path / "m.rel", "--trust").stdout
    assert "    40.0\n    [920 more; `--keep all` keeps the whole]\n    961.0\n" in shown
