"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil
from decimal import Decimal

import pytest

import imprel
from support import ROOT, run

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def in_a_copy(tmp_path, monkeypatch):
    """A folder like the checkout, which the examples may write to."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


NUMBER = r"[-+]?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?"


def value_of(text):
    return float(text.replace(",", ""))


def agrees(shown, printed):
    """Whether a line of the manual is the printed one, perhaps with words left out.

    Other library versions round the random numbers differently. So a figure may differ by its last
    digit, and by the relative width of the widest interval on its line, or else by 3%.
    """
    ends = [map(value_of, each) for each in re.findall(rf"({NUMBER})%? to ({NUMBER})", printed)]
    share = max((2 * (b - a) / (abs(a) + abs(b)) for a, b in ends if b > a), default=0.03)

    def same(first, second):
        if re.sub(NUMBER, "#", first) != re.sub(NUMBER, "#", second):
            return False
        pairs = zip(re.findall(NUMBER, first), re.findall(NUMBER, second), strict=True)
        return all(near(*each) for each in pairs)

    def near(first, second):
        exponent = Decimal(first.replace(",", "")).as_tuple().exponent
        last_digit = 10.0**exponent if "." in first else 0
        return abs(value_of(first) - value_of(second)) <= share * abs(value_of(second)) + last_digit

    # What a run cost depends on the machine.
    shown, printed = (re.sub(rf"{NUMBER} (calls|s\.)", r"\1", each) for each in (shown, printed))
    words = iter(printed.split())
    return all(any(same(word, each) for each in words) for word in shown.split())


def test_a_wrong_figure_is_noticed():
    printed = "upper  1.123e-4  1.113e-4 to 1.134e-4  3.690"
    assert agrees("upper  1.13e-4  1.11e-4 to 1.14e-4", printed)
    assert not agrees("upper  1.2e-3  1.11e-4 to 1.14e-4", printed)
    assert not agrees("upper  1.123e-4  1.113e-4 to 1.134e-4  3.900", printed)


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
            printed = iter(done.output.splitlines())
            for line in filter(None, shown.splitlines()):
                assert any(agrees(line, each) for each in printed), (command, line, done.output)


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
