"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest

import imprel
from support import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def in_a_copy(tmp_path, monkeypatch):
    """A folder like the checkout, which the examples may write to."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def without_figures(text):
    """Timings change, and other library versions round the random numbers differently."""
    return re.sub(r"-?\d[\d,.]*(e-?\d+)?", "#", text).split()


@pages
def test_examples_run(page, in_a_copy):
    for text in blocks(page, "imprel"):
        imprel.parse(text)
        # A model that starts with its file name is there for the commands that follow.
        if named := re.match(r"# (\w+\.rel)\n", text):
            with open(named[1], "w", encoding="utf-8") as file:
                file.write(text)
    names = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), names)
    for session in blocks(page, "console"):
        for command, shown in re.findall(r"^\$ imprel (.*)\n((?:[^$].*\n|\n)*)", session, re.M):
            done = run(*shlex.split(command, comments=True))
            assert done.exit_code not in (1, 2), (command, done.stderr)
            printed = iter(without_figures(done.output))
            missing = [word for word in without_figures(shown) if word not in printed]
            assert not missing, (command, done.output)


@pages
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w\- ]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs, (target, anchor)
