"""Data files as people save them: the same numbers, or an error that names the cause."""

import datetime
import io
import os
import random
import zipfile

import numpy as np
import openpyxl
import pytest
from frontend_support import faults
from hypothesis import given
from hypothesis import strategies as st

from imprel.compiler.data import files, workbook, workbook_marks
from imprel.compiler.data.columns import read_column
from imprel.compiler.data.observations import DataError
from imprel.compiler.data.tables import Options
from imprel.compiler.frontend import compile_model
from support import EXAMPLES

CLEAN = (EXAMPLES / "wind.csv").read_text(encoding="utf-8")
ROWS = [line.split(",") for line in CLEAN.split()]
WIND = [float(load) for _, load in ROWS[1:]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
BARE = "".join(f"{load}\n" for _, load in ROWS[1:])


def xlsx(*sheets, replace=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets, 1):
        sheet = book.create_sheet(f"Site {number}")
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    edited = io.BytesIO()
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            target.writestr(name, part.replace(*replace) if replace else part)
    return edited.getvalue()


def read(content, column="W", **options):
    content = content.encode() if isinstance(content, str) else content
    return read_column(content, "file", Options(column, **options))


SHEET = [ROWS[0], *enumerate(WIND, 1)]
FORMS = {
    "clean": CLEAN,
    "byte-order mark": "\n".join(",".join(row[::-1]) for row in ROWS).encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": f"Böen in kN/m²\n{CLEAN}".encode("cp1252"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "aligned": "".join(f"{year:>6}{load:>10}\n" for year, load in ROWS),
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "numpy header": "# " + CLEAN.replace(",", " "),
    "dakota header": "%   " + CLEAN.replace(",", "   "),
    "dakota header with no space": "%" + CLEAN.replace(",", " "),
    "fortran exponents": "W\n" + "".join(f"{x:.4E}\n".replace("E", "D") for x in WIND),
    "unit in the heading": CLEAN.replace("W", "W [kN]"),
    "logger's rows": '"TOA5","mast","1234"\n' + CLEAN.replace("W\n", 'W\n"RN","kN"\n"","Min"\n'),
    "rule": "year      W\n----  -----\n" + "".join(f"{y:>4}{w:>7}\n" for y, w in ROWS[1:]),
    "markdown": "| year | W |\n|---|--:|\n" + "".join(f"| {y} | {w} |\n" for y, w in ROWS[1:]),
    "semicolons": SEMICOLONS,
    "sep line": f"sep=;\n{SEMICOLONS}",
    "odd sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": f"Annual maxima of W, 1990; kN\nStation,12\n\n{CLEAN}",
    "title that is the name": f"W\n{CLEAN}",
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,\n"),
    "quoted": "".join(f'"{year}", "{load}"\n' for year, load in ROWS),
    "quoted decimal commas": "".join(f'{y},"{w.replace(".", ",")}"\n' for y, w in ROWS),
    "case and spaces": CLEAN.replace("W", "  w\xa0"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "notes": CLEAN.replace("W\n", "W,note\n").replace("81.33", '81.33,"gust,\nat night"'),
    "one column": f"Wind load W\nW\n{BARE}",
    "one column with decimal commas": "W\n" + BARE.replace(".", ","),
    "full-width digits": CLEAN.replace("81.33", "８１．３３"),
    "xlsx": xlsx(SHEET),
    "xlsx with a title": xlsx([["Notes"]], [["W"], [], *([None, *row] for row in SHEET)]),
    "xlsx of text": xlsx(ROWS),
    "xlsx with a wrong extent": xlsx(SHEET, replace=(b'"A1:B31"', b'"A1:B5"')),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_models(form, tmp_path):
    content = FORMS[form]
    (tmp_path / "wind.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    for path in EXAMPLES.glob("wind_*.rel"):
        text = path.read_text(encoding="utf-8")
        model, clean = (compile_model(text, folder=folder) for folder in (tmp_path, EXAMPLES))
        assert model.data[0].observations.values.tolist() == WIND
        assert (model.graph, model.parameters) == (clean.graph, clean.parameters)
        assert not model.warnings


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (BARE, {"column": None}),
        (f"Wind, 1990 to 2020\nload in kN\n{BARE}\n\n", {"column": None}),
        (BARE.replace(".", ","), {"column": None, "decimal": ","}),
        (f"load\n{BARE.replace('.', ',')}", {"column": 1}),
        (CLEAN, {"column": 2}),
        (SEMICOLONS.partition("\n")[2], {"column": 2}),
        (f"2020\n{BARE}", {"column": None, "skip": 1}),
        (CLEAN.replace(",", "!"), {"separator": "!"}),
        (CLEAN.replace("W", "Ветер").encode("cp1251"), {"column": "ветер", "encoding": "cp1251"}),
        (
            CLEAN.replace("W", "Obciążenie").encode("cp1250"),
            {"column": "Obciążenie", "encoding": "cp1250"},
        ),
        (CLEAN.replace("W", "風速").encode("cp932"), {"column": "風速", "encoding": "cp932"}),
        (CLEAN.encode("utf-16-le"), {"encoding": "utf-16-le"}),
        (CLEAN.replace("year", "год").encode("cp1251"), {}),
        (CLEAN.replace(",", "   ").replace("W", "Wind load"), {"column": "wind  load"}),
        (CLEAN.replace("year", "w"), {}),
        (xlsx([["W"], [1]], SHEET), {"sheet": "site 2"}),
        (xlsx([["W"], [1]], SHEET), {"sheet": 2, "column": 2}),
        (xlsx([[each] for each in WIND]), {"column": None}),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_options(content, options):
    found = read(content, **options)
    assert (found.values.tolist(), found.warnings) == (WIND, ())


@pytest.mark.parametrize(
    ("cells", "decimal", "values"),
    [
        (["1,234", "2,5"], None, [1.234, 2.5]),
        (["1,234", "2.5"], None, [1234, 2.5]),
        (["1,234", "0,500"], None, [1.234, 0.5]),
        (["1.234,5", "1.234"], None, [1234.5, 1234]),
        (["1.234", "2.345"], None, [1.234, 2.345]),
        (["1,234"], ".", [1234]),
        (["1,234"], ",", [1.234]),
        (["1\u202f234,5", "−1,5E−3"], None, [1234.5, -0.0015]),
        (["1'234.5", "+.5"], None, [1234.5, 0.5]),
    ],
)
def test_decimal_marks(cells, decimal, values):
    assert read("\n".join(["W", *cells]), decimal=decimal).values.tolist() == values


def test_what_is_skipped_or_assumed_is_said():
    assert read("a,W\n1,5\n2,\n3\n4,6").warnings == ("2 empty cells were skipped (rows 3, 4)",)
    assert read("a\tW\tb\n1\t\t9\n2\t5\t9").values.tolist() == [5]
    assert read("W\n5\n\n6\n\n").warnings == ("1 empty cell was skipped (row 3)",)
    assert "row 3" in read(xlsx([["a", "W"], [1, 5], [2]])).warnings[0]
    assert "decimal marks" in read("1,5\n2,5", None).warnings[0]
    assert "decimal marks" in read("W, kN\n81,33\n91,5").warnings[0]
    assert "`about 81` has a number" in read("about 81\n5\n6", None).warnings[0]
    assert read("W\n\n5").warnings == ("1 empty cell was skipped (row 2)",)
    assert "summary" in read("who,W\nAnn,5\nMax,6").warnings[0]
    book = openpyxl.Workbook()
    book.active.append([0.12])
    book.active["A1"].number_format = "0%"
    book.save(saved := io.BytesIO())
    assert "fractions" in read(saved.getvalue(), None).warnings[0]


REFUSED = [
    ('a,W\n1,"1,234"\n2,987', {}, 'row 2 has `1,234`, which is ambiguous.*decimal=","'),
    ("a;W\n1;1.234", {}, "row 2 has `1.234`, which is ambiguous"),
    ("W\n987\n1.234", {}, "row 3 has `1.234`, which is ambiguous"),
    ("W\n1,5\n2.5", {}, "one decimal mark"),
    ("W\n1,5", {"decimal": "."}, "row 2 has `1,5`"),
    ("a,W\n1,5\n\n2,calm", {}, "row 4 has `calm`"),
    ('W\n5\n"12"3', {}, "row 3"),
    ("W\n1_000", {}, "row 2"),
    ("W\n1e999", {}, "too large"),
    ("8l.33\n5\n6", {"column": None}, "row 1 has `8l.33`"),
    ("1,oops\n2,5.5\n3,6.5", {"column": 2}, "row 1 mixes.*skip=1"),
    ("year,2020\n1,5.5\n2,6.5", {"column": 2}, "row 1 mixes"),
    ("year,W\n1,81\n2,91", {"column": None}, "the columns `year`, `W`"),
    ("1 121.94\n2 175.01", {"column": None}, "2 columns"),
    ("year,W\n1,81,33", {}, "row 2 has 3 cells.*comma"),
    ("year,W,\n1,81,33", {}, "row 2 has 3 cells"),
    ("a W b\n1 2 3\n4 6\n7 8 9", {}, "row 3 has 2 cells"),
    ('W,note\n1,"\n2,x\n3,"\n4,y', {}, "row 2 opens a quotation mark"),
    ("W,W\n1,2", {}, "columns 1 and 2"),
    ("year,W in kN\n1,2", {}, "did you mean `W in kN`"),
    ("a,W (min),W (max)\n1,2,3", {}, "columns 2 and 3"),
    ("Ветер\n5".encode("cp1251"), {"column": "Ветер"}, "no column.*`encoding="),
    (CLEAN.encode("utf-16-le"), {}, "not plain text.*utf-16-le"),
    (b"W\n\xff", {"encoding": "utf-8"}, "cannot be read as `utf-8`"),
    (CLEAN, {"encoding": "cp9"}, "unknown encoding"),
    (CLEAN, {"encoding": "punycode"}, "no character set"),
    ("year,W\n1,5\n2,6\nTotal,11", {}, "row 4 is labelled `Total`"),
    ("site,W\nA,5\nB,6\nTotal,11", {}, "row 4 is labelled `Total`"),
    (BARE, {}, "no header"),
    (CLEAN, {"column": 3}, "the last is 2"),
    (CLEAN, {"sheet": "a"}, "for workbooks"),
    ("year,W\n", {}, "no numbers"),
    ("", {}, "empty"),
    ("W\n" + "1" * 1_000_001, {}, "row 2 has more than 1,000,000 characters"),
    (b"\x00\x01\x02PNG\x00\x00", {}, "not plain text"),
    (b"\xd0\xcf\x11\xe0", {}, "xls workbook"),
    (xlsx(SHEET)[:900], {}, "damaged"),
    (xlsx(SHEET, SHEET), {}, 'sheet="Site 1"'),
    (xlsx(SHEET), {"sheet": "Site 9"}, "no sheet `Site 9`"),
    (xlsx([["W"], [5], [True]]), {}, "row 3 has the truth value TRUE"),
    (xlsx([["W"], [5], [datetime.date(2020, 1, 5)]]), {}, "row 3 has the date or time 2020-01-05"),
    (xlsx([[datetime.time(3)], [5]]), {"column": None}, "row 1 has the date or time"),
    (xlsx([["W"], [5], ["=A2*2"]]), {}, "row 3 has a formula"),
    (xlsx([["=A2*2"], [5]]), {"column": None}, "row 1 has a formula"),
    (xlsx([["W"], ["=1+1"]], replace=(b"<v></v>", b"<v>0</v>")), {}, "row 2 has a formula"),
    (xlsx([["W"], ["#DIV/0!"]]), {}, "row 2 has `#DIV/0!`"),
]


@pytest.mark.parametrize(
    ("content", "options", "words"), REFUSED, ids=[each[2] for each in REFUSED]
)
def test_refusals(content, options, words):
    with pytest.raises(DataError, match=words):
        read(content, **options)


def test_a_formula_is_read_by_its_saved_value():
    content = xlsx([["W"], [0], ["=1+1"]], replace=(b"<v></v>", b"<v>2</v>"))
    assert read(content).values.tolist() == [0, 2]


def test_files_that_cannot_be_read(tmp_path, monkeypatch):
    def refusal(name):
        (fault,) = faults(f'data w = read("{name}", column="W")', folder=tmp_path)
        return str(fault)

    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "wind.csv").write_text(CLEAN)
    assert compile_model('data w = read("site\\wind.csv", column=2)', folder=tmp_path).data
    assert "did you mean `wind.csv`" in refusal("site/wnd.csv")
    assert "not a file" in refusal("site")
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        assert "not a file" in refusal("pipe")
    monkeypatch.setattr("imprel.compiler.frontend.data.MAX_DATA_TOTAL", 100)
    assert "in all" in refusal("site/wind.csv")
    monkeypatch.setattr(files, "MAX_DATA_BYTES", 100)
    assert "too large" in refusal("site/wind.csv")
    with pytest.raises(DataError, match="spans more"):
        read(xlsx([["W"], [5]], replace=(b'r="2"><c r="A2"', b'r="99999"><c r="XFD99999"')))
    monkeypatch.setattr(workbook_marks, "MAX_WORKBOOK_PART", 100)
    with pytest.raises(DataError, match="a part has more"):
        read(xlsx(SHEET))
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_BYTES", 100)
    with pytest.raises(DataError, match="unpacks to more"):
        read(xlsx(SHEET))


@given(
    table=st.lists(st.tuples(*[st.integers(-(10**6), 10**6)] * 3), min_size=1, max_size=6),
    digits=st.sampled_from([0, 1, 2, 4]),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."]),
    title=st.sampled_from(["", "W\n", "Loads, W; 2020\n\n", "Station 12\n"]),
    index=st.integers(0, 2),
)
def test_any_table_is_read_exactly(table, digits, dialect, title, index):
    separator, mark = dialect
    spelled = [[f"{each / 100:.{digits}f}" for each in row] for row in table]
    names = ["W" if at == index else f"c{at}" for at in range(3)]
    lines = (separator.join(cell.replace(".", mark) for cell in row) for row in [names, *spelled])
    # A drawn 9999.99 is a real value, where the reader would refuse it as a missing one's code.
    values = read(title + "\n".join(lines), has_no_codes=True).values
    assert values.tolist() == [float(row[index]) for row in spelled]


def test_fuzz():
    rng = random.Random(1)
    pieces = [*(bytes([each]) for each in b'\n\r\t ,;"#W-e.0\x00\xff'), b"", b"sep=", b"\n\n"]
    accepted = 0
    for _ in range(500):
        content = rng.choice(list(FORMS.values()))
        content = bytearray(content.encode()[:90] if isinstance(content, str) else content)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content))
            content[at : at + rng.randint(0, 2)] = rng.choice(pieces)
        try:
            found = read(bytes(content), rng.choice(["W", "W", None, 1, 2]))
        except DataError:
            continue
        assert np.isfinite(found.values).all()
        accepted += 1
    assert 50 < accepted < 450
