"""Files as agencies and loggers publish them, and workbooks as other programs write them."""

import io
import re
import zipfile

import openpyxl
import pytest
from frontend_support import faults
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import hard
from imprel.compiler.data.columns import read_column
from imprel.compiler.data.observations import DataError
from imprel.compiler.data.tables import Options
from imprel.compiler.frontend import compile_model
from imprel.dsl.diagnostics import ModelError


def read(content, column="W", **options):
    content = content.encode() if isinstance(content, str) else content
    return read_column(content, "file", Options(column, **options))


@pytest.mark.parametrize("name", [x for x, case in hard.CASES.items() if case["group"] == "files"])
def test_the_cases(name):
    assert not list(hard.faults(hard.CASES[name], hard.ask(hard.CASES[name], 1)))


@pytest.mark.parametrize(
    ("content", "missing", "words"),
    [
        *((f"a,W\n1,5\n2,{x}\n3,7", (), "1 missing") for x in ("NA", "N/A", "#N/A", "NaN", "null")),
        ("a,W\n1,5\n2,-999.00\n3,7", (-999.0,), "1 missing value was skipped (row 3)"),
        ("a,W\n1,5\n3,7\n\nSource: the harbour office, 2031", (), "1 note was skipped (row 5)"),
        ("a W\n1 5\n3 7\nValues are provisional and subject to change", (), "1 note"),
        ("a,W\n1,5\n# sensor replaced\n3,7", (), "1 note"),
    ],
)
def test_what_is_skipped_is_counted(content, missing, words):
    found = read(content, missing=missing)
    assert found.values.tolist() == [5, 7]
    assert words in "".join(found.warnings)


def compiled(folder, content, arguments='column="W"', unit=""):
    (folder / "f.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return compile_model(f'data w = read("f.csv", {arguments}) {unit}', folder=folder)


def values_of(model):
    return model.data[0].observations.values.tolist()


@pytest.mark.parametrize(
    "code", ["99", "-999", "999.9", "-999.25", "999999999", "9999999999999", "9.96921e36", "-32768"]
)
def test_a_plain_code_stops_the_model_and_the_hint_mends_it(code, tmp_path):
    content = f"W\n5\n6.5\n{code}\n7"
    with pytest.raises(ModelError, match="row 4") as caught:
        compiled(tmp_path, content)
    mended, kept = re.findall("`(missing=.*?)`", caught.value.diagnostics[0].fix)
    assert values_of(compiled(tmp_path, content, mended)) == [5, 6.5, 7]
    assert values_of(compiled(tmp_path, content, kept)) == [5, 6.5, float(code), 7]


def test_a_value_that_only_may_be_a_code_is_read():
    assert not read("W\n995\n1002\n999\n1000").warnings
    assert "missing=99`" in read("W\n40\n55\n99\n60").warnings[0]


@pytest.mark.parametrize(
    ("above", "below", "options"),
    [
        ("#COLUMNVOID= 2, 9999.0\n", "", {"column": 2}),
        ("NODATA_value 9999\na;W\n", "", {"skip": 1}),
        ("a;W\n#void: 9999\n", "", {}),
        ("a;W\n", "\nMissing values are 9999\n", {}),
    ],
)
def test_a_code_that_the_file_declares_is_not_read_as_data(above, below, options):
    content = f"{above}1;2\n2;9999.0\n3;7900.5\n4;5200\n{below}"
    with pytest.raises(DataError, match="`missing=9999`"):
        read(content, **options)
    assert read(content, missing=(9999.0,), **options).values.tolist() == [2, 7900.5, 5200]


@pytest.mark.parametrize("word", ["runout", "ND", "n.d.", "broke in grip", "DNF", "*****"])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("labels", "arguments"),
    [("", ""), ("", 'column="W"'), ("A,", "column=2"), ("A,", 'column="W"')],
)
def test_leading_words_do_not_vanish_into_the_header(word, count, labels, arguments, tmp_path):
    rows = "".join(f"{labels}{cell}\n" for cell in [word] * count + [5, 7])
    with pytest.raises(ModelError, match=re.escape(f"`{word}`, which is not a number")):
        compiled(tmp_path, ("site,W\n" if labels else "W\n") + rows, arguments)


def test_a_leading_row_of_words_is_no_row_of_units(tmp_path):
    with pytest.raises(ModelError, match="`leaked`, which is not a number"):
        compiled(tmp_path, "site,W,b\nNorth,leaked,burst\nSouth,5,1\nEast,7,1")


@pytest.mark.parametrize(
    ("heading", "right", "wrong", "hint"),
    [
        *((x, "kN", "N", "`{kN}`") for x in ("W [kN]", "W (kN)", "W in kN", "W / kN", "W_kN")),
        *((x, "kN", "N", "`{kN}`") for x in ("W: kN", "W.kN.", "W <kN>", "W-kN", "windKN")),
        *(
            (x, "kN", "N", "a unit that includes it")
            for x in ("W [10^3 N]", "W [x1000 N]", "W (×10³ N)", "W x1000 (N)", "W\n10^3 N")
        ),
        ("W (0.1 m)", "dm", "m", "a unit that includes it"),
        ("W (10^-3 m)", "mm", "m", "a unit that includes it"),
        ("W (mm/1000)", "um", "mm", "a unit that includes it"),
        ("W\nKN", "kN", "N", "`{kN}`"),
        ("W\nkn", "knot", "{m/s}", "`{knot}`"),
        ("W\n(Grad)", "deg", "rad", "ambiguous"),
        ("W (MPA)", "MPa", "kPa", "ambiguous"),
        ("W [N/mm²]", "MPa", "Pa", "`{N/mm^2}`"),
        ("W (g)", "g_0", "{m/s^2}", "`{g_0}`"),
        ("W (kg)", "kgf", "N", "`{kgf}`"),
        ("W (deg C)", "degC", "K", "`{degC}`"),
        ("W\nm/s", "{m/s}", "kN", "check the column"),
        ("W (peak, kN)", "kN", "N", "`{kN}`"),
        ("W (1/min)", "rpm", "{rad/s}", "`{1/min}`"),
        ("W [Hz]", "Hz", "{rad/s}", "`{Hz}`"),
        ("hours", "h", "day", "`{hours}`"),
        ("depth_m", "m", "ft", "`{m}`"),
    ],
)
@pytest.mark.parametrize("is_named", [True, False])
def test_the_unit_that_a_file_states_is_checked(heading, right, wrong, hint, is_named, tmp_path):
    name, _, unit = heading.partition("\n")
    content = f"day;{name}\n" + (f"d;{unit}\n" if unit else "") + "1;5\n2;7"
    arguments = f'column="{name}"' if is_named else "column=2"
    assert not compiled(tmp_path, content, arguments, right).warnings
    with pytest.raises(ModelError) as caught:
        compiled(tmp_path, content, arguments, wrong)
    assert hint in caught.value.diagnostics[0].fix


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("u(t)", "mm"),
        ("strength (min)", "MPa"),
        ("F_N", "kN"),
        ("t_min", "h"),
        ("load (raw)", "N"),
        ("sag at point", "mm"),
        ("sag 100 (mm)", "mm"),
        ("x10 (mm)", "mm"),
    ],
)
def test_a_name_that_only_looks_as_if_it_had_a_unit(name, unit, tmp_path):
    assert not compiled(tmp_path, f"{name}\n5\n7", f'column="{name}"', unit).warnings


def test_grad_is_no_unit_of_a_model():
    (fault,) = faults("a = 3 Grad")
    assert "`deg`" in fault.fix


GROUPS = """"GROUP","A"
"HEADING","ID","DEPTH","W"
"UNIT","","m","%"
"TYPE","ID","2DP","1DP"
"DATA","B1","1.00","5.0"
"DATA","B1","2.00","7.0"

"GROUP","B"
"HEADING","ID","DEPTH","CELL","CU"
"UNIT","","m","kPa","kPa"
"TYPE","ID","2DP","0DP","0DP"
"DATA","B1","1.00","50","140"
"""


@pytest.mark.parametrize(
    "content",
    [
        GROUPS,
        "a,W\n1,5\n2,7\n\nb,rain\n1,80\n2,90\n3,70",
        "a W\n1 5\n2 7\n\na rain\n1 80\n2 90",
        "id,W\nA,5\nB,7\n\nid,rain\nA,80\nB,90",
        "id,W\nA,5\nB,7\n\nSummary\nn,2",
        "id,W\nA,5\n\nB,7",
        "a,W\nint,float\n1,5\n2,7",
        "Void ratio tests, series 7\nNumber of missing values: 5\na,W\n1,5\n2,7",
        "a W\n1 5\n2 7\n\nSecond test\nb c d\n1 80 3",
        "b,rain\n1,80\n2,90\n\na,W\n1,5\n2,7",
        "a,W\n1,5\na,W\n2,7",
        "a,W\ns,kN\n1,5\n\na,W\ns,kN\n2,7",
        "a,W\n1,5\n#2,900\n3,7",
        "a,W\n#1,5\n#2,7",
        "a,W\n#1,1\n#2,2\n#3,3\n4,5\n5,7",
        "number      W     b\n     1      5\n\n2 7 9",
        "a,W\nA,5\nB,7\n\nSource: the harbour office, 2031",
        "a,W,note\n\nA,5,\n\nB,7,a gust late at night",
    ],
)
def test_only_the_rows_of_the_one_table_are_read(content):
    assert read(content).values.tolist() == [5, 7]


@pytest.mark.parametrize(
    ("content", "column", "words"),
    [
        ("a,W\n1,5\n\nSite B\na,W\n2,7", "W", "row 5 heads a second table"),
        ("a,W\n1,5\n\nW,b\n2,7", "W", "row 4 heads a second table"),
        ("a,W\nA,5\n\nB,broken\nC,7", "W", "row 4 has `broken`"),
        ("a,W\nA,5\nspecimen 4,broke in grip", "W", "row 3 has `broke in grip`"),
        ("a,W\nA,5\nB,7\n\nHumidity,45", "W", "row 5 follows a blank row"),
        ("a,W,b\n1,5,1\n2,7,1\n\n1,80\n2,90", "W", "row 5 follows a blank row"),
        ("Lab,7\n\nA,5\nB,7", 2, "row 3 follows a blank row"),
        ("Length,50\nArea,12\nRate,2\n\nt,W\n0,5\n1,7", 2, "a table from row 5"),
        ("id,W\nA,5\nB,7\n\nn,b\n1,1\n2,2\n3,2", 2, "a table from row 5"),
        ("site,2023\nA,5\nB,7", 2, "may be a year"),
        ('"a" "W"\n"1" 1 5\n"2" 2 7', "W", "one cell for each name"),
        ("W\n5\n7\n----\n12", "W", "row 4 is a line"),
        ("a,b\n1,5\n2,7\n\nc,d,e\n1,2,3\n4,5,6\n7,8,9", 2, "a table from row 5"),
    ],
)
def test_rows_that_could_belong_or_not_are_refused(content, column, words):
    with pytest.raises(DataError, match=words):
        read(content, column)


def test_a_title_or_a_comment_is_not_the_header_of_a_column_given_by_position():
    assert read("Test report\nLoad\n5\n7", None).origin.endswith("column Load")
    assert read("Details,Values,\nid,W,T\nS1,5,20\nS2,7,21", 2).values.tolist() == [5, 7]
    assert read("a,b,c\n1,5,\n# paused\n2,7,1\n3,9,1", 2).values.tolist() == [5, 7, 9]


def test_a_later_table_is_read_by_its_names(tmp_path):
    assert values_of(compiled(tmp_path, GROUPS, 'column="CU"', "kPa")) == [140]
    assert "row 9" in read(GROUPS).warnings[0]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    table=st.lists(st.tuples(*[st.none() | st.integers(100, 900)] * 3), min_size=1, max_size=6),
    side=st.sampled_from("<>"),
    names=st.sampled_from([("n", "a", "b", "c"), ("no", "cone tip", "sleeve", "pore water")]),
    has_rule=st.booleans(),
    index=st.integers(1, 3),
    is_named=st.booleans(),
)
def test_blank_cells_of_fixed_width_stay_in_their_columns(
    table, side, names, has_rule, index, is_named
):
    rows = [(at, *("" if x is None else x / 8 for x in row)) for at, row in enumerate(table, 1)]
    lines = [names, *([["-" * 10] * 4] if has_rule else []), *rows]
    content = "\n".join("".join(f"{x:{side}12}" for x in line).rstrip() for line in lines)
    column, wanted = names[index] if is_named else index + 1, [x[index] for x in rows if x[index]]
    if wanted:
        assert read(content, column).values.tolist() == wanted
    else:
        with pytest.raises(DataError):
            read(content, column)


@pytest.mark.parametrize(
    "use", ["y = mean(w)", "y = max(w)", "y = sd_ci(w)", "x ~ ks(w, support=[0, 900])"]
)
def test_only_a_fit_takes_censored_values(use, tmp_path):
    (tmp_path / "f.csv").write_text("W\n5\n<0.1\n7\n> 500\n9")
    found = read((tmp_path / "f.csv").read_text())
    assert (found.below.tolist(), found.above.tolist()) == ([0.1], [500])
    (fault,) = faults(f'data w = read("f.csv")\n{use}', folder=tmp_path)
    assert "only limits" in fault.message


def saved(book, *replacements):
    book.save(plain := io.BytesIO())
    edited = io.BytesIO()
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            for old, new in replacements:
                part = part.replace(old, new)
            target.writestr(name, part)
    return edited.getvalue()


def book_of(*cells):
    book = openpyxl.Workbook()
    for cell in ("W", *cells):
        book.active.append([cell])
    return book


def test_hidden_sheets_and_charts_have_no_position():
    book = book_of(5, 7)
    book.create_chartsheet("Chart", 0)
    hidden = book.create_sheet("Old", 0)
    hidden.append(["W"]), hidden.append([1])
    hidden.sheet_state = "hidden"
    assert read(saved(book), sheet=1).values.tolist() == [5, 7]
    assert read(saved(book), sheet="Old").values.tolist() == [1]


@pytest.mark.parametrize("number", [27, 31, 36, 55, 58])
def test_east_asian_dates_are_dates(number):
    book = book_of(5, 45000)
    book.active["A3"].number_format = "mm-dd-yy"
    with pytest.raises(DataError, match="row 3 has the date"):
        read(saved(book, (b'numFmtId="14"', f'numFmtId="{number}"'.encode())))


def test_percentages_are_not_scaled_twice(tmp_path):
    book = book_of(0.05, 0.07)
    book.active["A3"].number_format = "0.0%"
    assert values_of(compiled(tmp_path, saved(book))) == [0.05, 0.07]
    with pytest.raises(ModelError, match="leave out `%`"):
        compiled(tmp_path, saved(book), unit="%")


def test_strict_ooxml():
    old, new = b"http://schemas.openxmlformats.org/", b"http://purl.oclc.org/ooxml/"
    content = saved(
        book_of(5, 7),
        (old + b"spreadsheetml/2006/main", new + b"spreadsheetml/main"),
        (old + b"officeDocument/2006/relationships", new + b"officeDocument/relationships"),
    )
    assert read(content).values.tolist() == [5, 7]


def test_a_formula_with_a_text_result_is_that_text():
    def with_result(text):
        typed = (b'<c r="A3">', b'<c r="A3" t="str">')
        computed = (b'fullCalcOnLoad="1"', b"")
        return saved(book_of(5, "=B1", 7), typed, computed, (b"<v></v>", b"<v>" + text + b"</v>"))

    assert read(with_result(b"6")).values.tolist() == [5, 6, 7]
    assert read(with_result(b"")).warnings == ("1 empty cell was skipped (row 3)",)
    with pytest.raises(DataError, match="row 3 has `calm`"):
        read(with_result(b"calm"))
