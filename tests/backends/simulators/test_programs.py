"""What goes into a program and what is read back: templates, readings, `try`, kept folders."""

import shutil
import sys
from io import BytesIO

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import imprel
from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output import read_value
from imprel.compiler import templates
from support import EXAMPLES, needs, run

MC = {"backend": "mc", "samples": 4, "seed": 1}
REST = "\nx ~ uniform(1, 2)\nlimit g = f(x)\n"
CALCULIX = """
 displacements (vx,vy,vz) for set NALL and time  0.5000000E+00

         2  1.000000E-04  0.000000E+00  2.981556E-19
        12  9.000000E-04 -7.000000E-03  2.000000E+00

 forces (fx,fy,fz) for set NALL and time  0.5000000E+00

         2  5.000000E+05  0.000000E+00  0.000000E+00

 displacements (vx,vy,vz) for set NALL and time  0.1000000E+01

         2  4.477948E-04  0.000000E+00  2.981556E-19
        12  8.000000E-04-3.000000E-03  2.000000E+00
"""
NGSPICE = """No. of Data Rows : 4
        an amplifier
Index   time            v(out)
-------------------------------
0\t0.000000e+00\t1.5e+00\t
1\t1.000000e-03\t9.5e+00\t
\f
        an amplifier, page 2
Index   time            v(out)
-------------------------------
2\t2.000000e-03\t-2.0e+01\t
3\t3.000000e-03\t4.0e+00\t
Total analysis time (seconds) = 100
"""


def read(text, reader):
    model = imprel.parse(f'extern f(a) = command(("solver", "{{{{a}}}}"), read={reader}){REST}')
    return read_value(BytesIO(text.encode()), model._ir.externs[0].provider.readings[0])


@pytest.mark.parametrize(
    ("text", "reader", "value"),
    [
        (CALCULIX, 'after("         2 ")', 4.477948e-4),
        ("2 7\n1.5E-2 8\n0.2 9\n-2 10\n12 11", 'after("2")', 7),
        ("step 2. 5\nstep 2.5 6", 'after("step 2.")', 5),
        ("u1 = 3\nu1.5 = 4\nu12 = 5", 'after("u1")', 3),
        ("u =-1.5", 'after("u = ")', -1.5),
        (CALCULIX, 'cell(below="displacements", key=2, column=2)', 4.477948e-4),
        (CALCULIX, 'cell(below="displacements", row=-1, column=3)', -3e-3),
        (CALCULIX, 'cell(below="forces", row=1, column=2)', 5e5),
        (CALCULIX, 'max(below="displacements", column=2)', 9e-4),
        (CALCULIX, 'max(below="NALL and time 0.1000000E+01", column=2)', 8e-4),
        (CALCULIX, 'max_abs(below="displacements", column=3)', 7e-3),
        (NGSPICE, 'max(column="v(out)")', 9.5),
        (NGSPICE, 'min("v(out)")', -20),
        (NGSPICE, 'cell(column="v(out)", key=1)', 9.5),
        ("0 1.5\n1 2.5D+01\n\n2 3", "max(2)", 25),
        ('node,"max stress"\nN1,4.5\nN2,7', 'cell(column="max stress", key="N2")', 7),
        ("| bar | force |\n|---|---|\n| B1 | 4 |\n| B2 | 6 |", 'max("force")', 6),
        ("Results\nStep 2\nbar force\nB1 0.5\nB2 1", 'max(below="Results", column=2)', 1),
        ("tip=1\ntip=-2.5e-3mm.", r'match("tip=(\S+)mm")', -2.5e-3),
        ("It sags by 12.", r'match("by (\d+)")', 12),
    ],
)
def test_a_value_is_read(text, reader, value):
    assert read(text, reader) == value


@pytest.mark.parametrize(
    ("text", "reader", "cause"),
    [
        ("1 2.5\n2 ******\n3 1.0", "max(2)", "no number in column 2"),
        ("1 2,5\n2 3,5", "max(2)", "no number"),
        ("B1 2.5 1\nB2 1 1\nB3 overflow 1", "max(2)", "no number"),
        ("1 2.5 7\n2 3.5", "max(2)", "not in the row"),
        (CALCULIX, "max(2)", "several tables"),
        (CALCULIX, 'cell(below="displacements", row=1, column=2)', "2 tables"),
        (CALCULIX, 'cell(below="displacements", key=1, column=2)', "no row"),
        (CALCULIX, 'max(below="forces", column=5)', "no column 5"),
        ("1 1 5\n1 2 6", "cell(key=1, column=3)", "2 rows"),
        ("x y\n1 2 3", 'max("y")', "position"),
        ("tip = 1.5E-03", r'match("tip = ([\d.]+)")', "only the part"),
        ("tip = -1.5", r'match("(\d\S*)")', "only the part"),
        ("tip = 1", r'match("top = (\S+)")', "nothing"),
    ],
)
def test_a_doubtful_value_fails_the_run(text, reader, cause):
    with pytest.raises(RunFailure, match=cause):
        read(text, reader)


@given(st.floats(allow_nan=False, allow_infinity=False, max_value=1e308, min_value=-1e308))
def test_a_plain_place_fits_twenty_characters(value):
    filled = templates.fill("{{a}}", {"a": value})
    assert len(filled) <= 20
    assert float(filled) == pytest.approx(value, rel=1e-12, abs=0)


def model_in(folder, script, options="", head="extern f(a)", rest=REST, **files):
    for name, text in {"solver": script, **files}.items():
        (folder / name).write_text(text)
    words = f'("{sys.executable}", "-S", "solver", "{{{{a}}}}")'
    (folder / "m.rel").write_text(f"{head} = command({words}, {options}){rest}")
    return folder / "m.rel"


def test_several_templates_with_formulas(tmp_path):
    own = '{{1, 2}, {3, 4}} {{a, 2}} {{"a": 1}}'
    path = model_in(
        tmp_path,
        "print(open('sub/two').read())",
        'template=("one", "second"), input=("one", "sub/two")',
        one=own + " {{ max(a, 7)/2 :6.2f}}",
        second="{{-a^2}}",
    )
    done = run("try", path, "--trust")
    assert done.exit_code == 0
    for shown in (f"{own}   3.50", "solver 1.5", "Standard output:\n    -2.25", "f = -2.25"):
        assert shown in done.stdout


@pytest.mark.parametrize(
    ("options", "template", "cause"),
    [
        ('template="t"', "\n{{a + b}}", r"`{{a \+ b}}` on line 2: `b` is not defined"),
        ('template="t"', "{{a * [1, 2]}}", "no interval"),
        ('template="t"', "{{a * 1 m}}", "no unit"),
        ('template="t"', "{{a.__class__}}", "in `{{a.__class__}}`"),
        ('template="t"', "{\0{\0a\0}\0}\0", "no byte-order mark"),
        ('template=("t", "t")', "", "two templates"),
        ('read=match("(a)(b)")', "", "one group"),
        ('read=match("(")', "", "not a regular expression"),
        ('after=("u", "v")', "", "1 output, but this reads 2"),
        ("read=cel(row=1, column=1)", "", "did you mean `cell`"),
        ("read=cell(row=0, column=1)", "", "count from 1"),
    ],
)
def test_a_wrong_command_is_explained(tmp_path, options, template, cause):
    with pytest.raises(imprel.ModelError, match=cause):
        imprel.load(model_in(tmp_path, "", options, t=template))


def test_outputs_from_the_last_line_or_from_two_files(tmp_path):
    head, rest = "extern f(a) -> (1, 1)", "\nx ~ uniform(1, 2)\nu, v = f(x)\nlimit g = u - v"
    script = "print('u = 9'); print('3, 4'); open('more', 'w').write('v = 5')"
    for options, read_ in (
        ("", "f[1] = 3, f[2] = 4"),
        ('read=(after("u"), after("v", file="more"))', "f[1] = 9, f[2] = 5"),
    ):
        assert (
            read_ in run("try", model_in(tmp_path, script, options, head, rest), "--trust").stdout
        )


def test_try_needs_trust_and_shows_a_failure(tmp_path):
    path = model_in(tmp_path, "print('*ERROR: no \\x1b]0;mesh')", 'after="u"')
    assert run("try", path).exit_code == 2
    done = run("try", path, "--trust")
    assert done.exit_code == 1
    assert r"*ERROR: no \x1b]0;mesh" in done.stdout
    assert "FAILED: the output does not hold 'u'" in done.stdout


@pytest.mark.parametrize("options", ['output="none"', 'after="u"', "timeout=0.5"])
def test_an_error_shows_the_end_of_the_output(tmp_path, options):
    script = (
        "import sys, time; print('.' * 999, 'singular', flush=True); print('mind', file=sys.stderr)"
    )
    path = model_in(tmp_path, script + "; time.sleep(60)" * ("timeout" in options), options)
    with pytest.raises(imprel.RunError, match=r"mind; its output ended: \.+ singular"):
        imprel.load(path, trust=True).solve(**MC | {"samples": 1})


@pytest.mark.parametrize("keep", ["failed", "all"])
def test_folders_are_kept(tmp_path, keep):
    script = "import sys; a = float(sys.argv[1]); print(a); sys.exit(a > 1.5)"
    model = imprel.load(model_in(tmp_path, script), trust=True)
    runs = model.solve(keep=keep, keep_in=tmp_path / "kept", **MC | {"samples": 8}).details["runs"]
    folders = list((tmp_path / "kept").iterdir())
    assert 0 < runs["failed"] < 8
    assert len(folders) == (8 if keep == "all" else runs["failed"])
    for failure in runs["failures"]:
        (folder,) = (each for each in folders if str(each) in failure["error"])
        assert float((folder / "imprel-stdout.txt").read_text()) == failure["inputs"]["a"]


def exceedance(load_mean, limit, *covs):
    """That a Gumbel load exceeds a product of lognormals, with this mean and these c.o.v.s."""
    scale = 6 * 6**0.5 / np.pi
    load = stats.gumbel_r(load_mean - np.euler_gamma * scale, scale)
    variance = np.log1p(np.square(covs)).sum()
    capacity = stats.lognorm(variance**0.5, scale=limit * np.exp(-variance / 2))
    return integrate.quad(lambda x: load.sf(x) * capacity.pdf(x), limit / 2, 2 * limit)[0]


@needs(shutil.which("ccx"), "CalculiX")
@pytest.mark.slow
def test_calculix_gives_two_limits_from_shared_runs():
    model = imprel.load(EXAMPLES / "black_box" / "bracket.rel", trust=True)
    sag, yielding = (model.solve(limit=each, seed=1) for each in model.limits)
    # By statics, the strut carries 4/3 of the load and the tie 5/3.
    flexibility = 2000 * ((4 / 3) ** 2 + (5 / 3) ** 2 * 1.25 / 2)
    capacities = (6 * 205 * 400 / flexibility, 0.04, 0.03), (0.28 * 400 * 3 / 4, 0.04, 0.07)
    for result, capacity in zip((sag, yielding), capacities, strict=True):
        assert result.converged
        for bound, mean in ((result.lower, 38), (result.upper, 42)):
            # The default precision is 5%, as one standard deviation.
            assert bound.value == pytest.approx(exceedance(mean, *capacity), rel=0.1)
    assert yielding.details["runs"]["reused"] == sag.calls
