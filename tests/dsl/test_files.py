import codecs

import pytest

from imprel.dsl.diagnostics import ModelError
from imprel.dsl.files import read_model_text

TEXT = "# Schöbi’s case…\nt = 5 µm\n\nlimit g = t\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    path = tmp_path / "model.rel"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_model_text(path) == TEXT


@pytest.mark.parametrize("encoding", ["cp1251", "cp932"])
def test_a_comment_in_another_code_page_does_no_harm(tmp_path, encoding):
    path = tmp_path / "model.rel"
    path.write_bytes("# нагрузка …\na = 1\n".encode(encoding))
    assert read_model_text(path).split("\n")[1:] == ["a = 1", ""]


@pytest.mark.parametrize(
    "content",
    [b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", bytes(64), b"{\\rtf1 a = 1}", codecs.BOM_UTF16_LE + b"a\0b"],
)
def test_what_is_not_text(tmp_path, content):
    path = tmp_path / "model.rel"
    path.write_bytes(content)
    with pytest.raises(ModelError, match=r"model\.rel: the file is not plain text"):
        read_model_text(path)


def test_what_is_not_a_file(tmp_path):
    (tmp_path / "beam.rel").write_text("")
    with pytest.raises(ModelError, match=r"no such file\n.*beam\.rel"):
        read_model_text(tmp_path / "beam")
    with pytest.raises(ModelError, match="folder"):
        read_model_text(tmp_path)


def test_an_oversized_file(tmp_path):
    path = tmp_path / "model.rel"
    path.write_bytes(b"#" * 9_000_000)
    with pytest.raises(ModelError, match="too large"):
        read_model_text(path)
