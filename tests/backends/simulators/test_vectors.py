"""Vector arguments and outputs, for every kind of black box."""

import csv
import math
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO

import numpy as np
import pytest
from frontend_support import faults
from hypothesis import given
from hypothesis import strategies as st

import imprel
from imprel.backends.simulators.archive import Archive
from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output import read_vector
from imprel.backends.simulators.simulator import Simulator
from imprel.compiler.externs import Reading
from imprel.compiler.frontend import compile_model
from support import assert_agrees, phi, run

# Springs in a row. Each node moves by the sum of the extensions before it.
HEAD = "extern chain(k: {N/mm}, F[1..3]: N increasing) -> (u[1..3]: mm, total: N)"
BODY = """
F[1..3] ~ pbox(normal(mean=[1, 1.1], sd=0.2)) kN
u, total = chain(0.5 {kN/mm}, F)
limit g = series(0.7 cm - u[3], 10 kN - total)
"""
FORMULA = BODY.replace(
    "u, total = chain(0.5 {kN/mm}, F)", "total = sum(F)\nu = (0, 0, total/(0.5 {kN/mm}))"
)
MC = {"backend": "mc", "samples": 12, "seed": 3}


def chain(k, loads):
    return np.cumsum(loads, axis=-1) / np.asarray(k)[..., None], loads.sum(axis=-1)


def bounds(result):
    return result.lower, result.upper


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("provider", "function"),
    [
        ("", chain),
        ("", lambda k, loads: {"total": sum(loads), "u": list(chain(k, loads)[0])}),
        (" = python(vectorised=true)", chain),
    ],
)
def test_a_python_function_takes_and_gives_arrays_in_the_declared_units(provider, function, seed):
    model = imprel.parse(HEAD + provider + BODY, functions={"chain": function})
    result = model.solve("mc", samples=3000, seed=seed)
    assert_agrees(result.lower, phi(-0.5 / (0.2 * math.sqrt(3))))
    assert_agrees(result.upper, phi(-0.2 / (0.2 * math.sqrt(3))))
    assert result.proved
    assert result.calls <= 2 * 3000


@pytest.mark.parametrize("provider", ["", " = python(vectorised=true)"])
def test_workers_and_the_journal_change_nothing(tmp_path, provider):
    def solved(**options):
        model = imprel.parse(HEAD + provider + BODY, functions={"chain": chain})
        return model.solve(**MC, **options)

    plain, journal = solved(), tmp_path / "runs.sqlite"
    assert bounds(solved(workers=2, journal=journal)) == bounds(plain)
    with ThreadPoolExecutor(2) as threads:
        assert bounds(solved(executor=threads)) == bounds(plain)
    again = solved(journal=journal)
    assert (bounds(again), again.details["runs"]["new"]) == (bounds(plain), 0)
    assert run("journal", "export", journal, tmp_path / "runs.csv").exit_code == 0
    with (tmp_path / "runs.csv").open() as table:
        row = {name: float(x or 0) for name, x in next(csv.DictReader(table)).items()}
    assert row["u[2]"] == pytest.approx((row["F[1]"] + row["F[2]"]) / 500)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=4), st.integers(1, 4), st.booleans())
def test_what_goes_in_comes_out_in_the_same_places(lengths, count, vectorised):
    """A length of 0 stands for one number. Square arrays and vectors of one are among these."""

    def declared(stem):
        sizes = (f"[1..{each}]" if each else "" for each in lengths)
        return ", ".join(f"{stem}{at}{size}: m" for at, size in enumerate(sizes))

    def echo(*arguments):
        points = (count,) if vectorised else ()
        assert list(map(np.shape, arguments)) == [(*points, x) if x else points for x in lengths]
        return arguments if len(arguments) > 1 else arguments[0]

    text = f"extern f({declared('a')}) -> ({declared('b')}) = python(vectorised={vectorised})"
    (extern,) = imprel.parse(text, functions={"f": echo})._ir.externs
    rows = np.random.default_rng(0).normal(size=(count, len(extern.arguments)))
    assert (np.vstack([each.values for each in Simulator(extern).run(rows)]) == rows).all()


@pytest.mark.parametrize(
    ("provider", "function", "message"),
    [
        ("", lambda k, f: (f[:2], 1.0), r"`u\[1..3\]` as an array of shape \(3,\), but .* \(2,\)"),
        ("", lambda k, f: (1.0, 1.0), r"shape \(3,\), but gave one of shape \(\)"),
        ("", lambda k, f: (*f, 1.0), r"a tuple of 2 outputs \(u\[1..3\], total\)"),
        (" = python(vectorised=true)", lambda k, f: (f.T, k), "with a row for each point"),
    ],
)
def test_a_wrong_shape_is_an_error(provider, function, message):
    with pytest.raises(imprel.RunError, match=message):
        imprel.parse(HEAD + provider + BODY, functions={"chain": function}).solve(**MC)


def test_the_element_that_contradicts_a_direction_is_named():
    def bent(k, loads):
        moves, total = chain(k, loads)
        return moves * (1, -1, 1), total

    result = imprel.parse(HEAD + BODY, functions={"chain": bent}).solve(**MC)
    assert [each for each in result.warnings if "the runs of `u[2]` contradict" in each]
    assert not result.proved


def test_a_direction_may_be_declared_for_some_elements():
    text = "n = 2\nextern f(q, x[1..2*n]) -> u[1..2]: mm increasing(x[1..2], q) decreasing(x[4])"
    (extern,) = compile_model(text).externs
    assert [each.directions for each in extern.outputs] == [(1, 1, 1, None, -1)] * 2


SOLVER = """import sys
from itertools import accumulate
k, *loads = map(float, sys.argv[1:] or open("deck").read().split())
moves = [each / k for each in accumulate(loads)]
print("displacements\\n\\nnode  ux")
for node, move in zip((11, 12, 13), moves):
    print(node, move)
print("\\nend of table\\nu =", *moves)
for move in moves:
    print("moved by", move)
print("total =", sum(loads))
print(*moves, sum(loads))
"""
TOTAL = 'after("total")'


@pytest.mark.parametrize(
    ("words", "deck", "read"),
    [
        (', "{{k}}", "{{F}}"', None, None),
        ("", "{{k}}\n{{F:.9e}}", f'column("ux"), {TOTAL}'),
        ("", "{{k}} {{F[1]}} {{F[2]}} {{sum(F) - F[1] - F[2]}}", f'after("u"), {TOTAL}'),
        ("", "{{k}} {{F}}", f'match("moved by (\\S+)"), {TOTAL}'),
        ("", "{{k}} {{F}}", f'cell(column=2, key=nodes, below="displacements"), {TOTAL}'),
    ],
)
def test_a_program_gets_and_gives_vectors(tmp_path, words, deck, read):
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "deck").write_text(deck or "")
    options = (', template="deck"' if deck else "") + (f", read=({read})" if read else "")
    command = f' = command(("{{{{python}}}}", "-S", "solver.py"{words}){options})'
    (path := tmp_path / "m.rel").write_text("nodes = (11, 12, 13)\n" + HEAD + command + BODY)
    result = imprel.load(path, trust=True).solve(**MC)
    assert bounds(result) == bounds(imprel.parse(FORMULA).solve(**MC))
    assert 0 < result.lower.value < result.upper.value
    tried = run("try", path, "--trust").stdout
    assert "Read: u[1] = 2.1 mm, u[2] = 4.2 mm, u[3] = 6.3 mm, total = 3150 N" in tried
    checked = " ".join(run("check", path).stdout.split())
    assert "F[1..3] (N)" in checked
    assert "u[1..3] (mm)" in checked


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        ("u = 1 2", Reading("after", text="u")),
        ("u = 1 2 3 4", Reading("after", text="u")),
        ("u = 1 NaN 3", Reading("after", text="u")),
        ("u 1\nu 2\nu 3\nu 4", Reading("match", text=r"u (\S+)")),
        ("1 0.1\n2 0.2", Reading("column", column=2)),
        ("1 0.1\n2 0.2\n3 inf", Reading("column", column=2)),
        ("1 0.1\n2 0.2\n4 0.3", Reading("cell", column=2, key=(1.0, 2.0, 3.0))),
    ],
)
def test_a_vector_is_read_whole_or_not_at_all(text, reading):
    with pytest.raises(RunFailure):
        read_vector(BytesIO(text.encode()), reading, range(3), 3)


def test_a_table_has_a_column_for_each_element(tmp_path):
    names = [f"x[{at}]" for at in range(11, 0, -1)]
    rows = [[*names, "u[2] (mm)", "u[1]"], [*range(11, 0, -1), 20, 10]]
    (tmp_path / "runs.csv").write_text("\n".join(",".join(map(str, each)) for each in rows))
    text = 'extern f(x[1..11]) -> u[1..2]: mm = table("runs.csv")'
    (extern,) = compile_model(text, folder=tmp_path).externs
    runs = Archive(extern, {}, None).runs
    assert (runs.inputs.tolist(), runs.values.tolist()) == ([list(range(1, 12))], [[10, 20]])


CALLED = "extern f(q, x[1..3]: m)\nx[1..3] ~ normal(1, 1) m\ny = "
PROGRAM = 'extern f(x[1..9]) -> (u[1..3]: m, s: m) = command(("a", "{{x}}"), '


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("extern f(x[0..3])", "runs from 1"),
        ("extern f(x[3])", "runs from 1"),
        ("extern f(x[1..2, 1..2])", "one index"),
        ("extern f(x[1..n])", "`n`"),
        ("extern f(x, x[1..2])", "two arguments called `x`"),
        ("extern f(x[1..2]) -> x[1..2]: m", "already has a `x`"),
        ("extern f(f[1..2]) -> (m, m)", "already has a `f[1]`"),
        ("extern f(x[1..2]) -> (u: m increasing(x[3]))", "no argument `x[3]`"),
        ("extern f(x[1..2] increasing) -> (u: m decreasing(x[2]))", "both increasing and"),
        (CALLED + "f(1, x[1..2])", "`x` of `f` has 3 elements, but `x[1..2]` has 2"),
        (CALLED + "f(1, x[1])", "`x[1]` is one number"),
        (CALLED + "f(1, x[1], x[2], x[3])", "takes 2 arguments, not 4"),
        (CALLED + "f(x, 1)", "`x` is a list"),
        (CALLED + "f(q=1, x=(1, 2, 3) s)", "the argument `x` of `f` is in m"),
        (PROGRAM + 'read=(max(column=1), after("s")))', "reads one number, but `u` is a vector"),
        (PROGRAM + "read=(column(1), column(2)))", "`s` is one number"),
        (PROGRAM + 'read=(cell(column=1, key=(1, 2)), after("s")))', "2 keys, but `u` has 3"),
        (PROGRAM.replace("{{x}}", "{{x[1]}}") + ")", "never given `x[2]` and 7 more"),
        (PROGRAM.replace("{{x}}", "{{x[10]}}") + ")", "no element 10"),
        ("extern f(x[1..9000]) -> u[1..9000]: m\nz[1..9000] ~ normal(0, 1)\ny = f(z)", "too large"),
    ],
)
def test_a_mistake_is_named(text, message):
    (fault,) = faults(text)
    assert message in fault.message
    assert fault.place.line == len(text.splitlines())
