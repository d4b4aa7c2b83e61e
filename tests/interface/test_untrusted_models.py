"""A model from someone else reads only files near it, and cannot act on the terminal."""

import os

import pytest

import imprel
from support import run

READERS = {
    "data": 'data w = read("{}", column="secret")',
    "table": 'extern secret(a) = table("{}")',
    "template": 'extern f(a) = command(("solver", "{{{{a}}}}"), template="{}")',
}


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Gives the model's folder, the working folder and a private one. Each holds a table."""
    made = [tmp_path / name for name in ("model", "work", "model-private")]
    for each in made:
        each.mkdir()
        (each / "t.csv").write_text("a,secret\n1,4711\n")
    monkeypatch.chdir(made[1])
    return made


def check(folder, text, *flags):
    (folder / "m.rel").write_text(text, encoding="utf-8")
    return run("check", folder / "m.rel", *flags)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("way", ["absolute", "upward", "linked file", "linked folder"])
def test_a_file_elsewhere_is_read_only_with_trust(folders, reader, way):
    own, _, private = folders
    if way.startswith("linked"):
        if os.name == "nt":
            pytest.skip("links need a privilege on Windows")
        (own / "link.csv").symlink_to(private / "t.csv")
        (own / "link").symlink_to(private)
    name = {
        "absolute": private / "t.csv",
        "upward": "../model-private/t.csv",
        "linked file": "link.csv",
        "linked folder": "link/t.csv",
    }[way]
    refused = check(own, READERS[reader].format(name))
    assert refused.exit_code == 2
    assert "outside the model's folder" in refused.stderr
    assert "4711" not in refused.output
    assert check(own, READERS[reader].format(name), "--trust").exit_code == 0


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("name", ["t.csv", "../work/t.csv", "../model/t.csv"])
def test_its_own_folder_and_the_working_one_need_no_trust(folders, reader, name):
    assert check(folders[0], READERS[reader].format(name)).exit_code == 0


def test_a_refusal_does_not_tell_which_files_exist(folders):
    for name in ("..\\model-private\\t.csv", "../model-private/u.csv"):
        text = READERS["data"].format(name)
        with pytest.raises(imprel.ModelError, match="outside") as caught:
            imprel.parse(text)
        assert "did you mean" not in str(caught.value)
    assert imprel.parse(READERS["data"].format("../model-private/t.csv"), trust=True)


def test_control_characters_are_shown_as_text(folders):
    erase = "\x1b[2K\x9b1A\u202e"
    (folders[0] / "t.csv").write_text(f"W{erase}\n5\n\n7\n", encoding="utf-8")
    text = f'extern f(a) = command(("rm{erase}", "{{{{a}}}}"))\ndata w = read("t.csv")\n'
    done = check(folders[0], text)
    assert done.stdout.count(r"\x1b[2K\x9b1A\u202e") == 2
    assert r"\x1b[2K" in done.stderr
    wrong = run("solve", folders[0] / "m.rel", "--backend", erase)
    for shown in (done.output, wrong.output, str(imprel.load(folders[0] / "m.rel"))):
        assert shown.replace("\n", "").isprintable()
