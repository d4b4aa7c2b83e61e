"""HTML from templates, in which all text is shown as it is."""

import re
from functools import cache
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from imprel.dsl.printable import printable
from imprel.output.document import Heading, Notes, Table

# A short word, a number or an interval, which a table keeps on one line.
_SHORT = re.compile(r"\S{0,24}|[-\[\d].{0,27}")


def render(package: str, template: str, /, **values: Any) -> str:
    return environment(package).get_template(template).render(values)


def html_text(text: str) -> str:
    """For markup that is built without a template."""
    return str(escape(_visible(text)))


@cache
def environment(package: str) -> Environment:
    """A package's templates may import those of this one."""
    made = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("imprel.output")]),
        autoescape=True,
        finalize=_visible,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    made.filters["sentence"] = _with_code
    made.tests["short"] = _SHORT.fullmatch
    for kind in (Heading, Notes, Table):
        made.tests[kind.__name__] = lambda block, kind=kind: isinstance(block, kind)
    return made


def _visible(value: Any) -> Any:
    if isinstance(value, Markup) or not isinstance(value, str):
        return value
    return printable(value, keep="\n\t")


def _with_code(text: str) -> Markup:
    """A name in backticks is set as code."""
    return Markup(re.sub(r"`([\w.\[\]-]+)`", r"<code>\1</code>", html_text(text)))
