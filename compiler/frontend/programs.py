"""`command(...)`: an outside program, its templates, and the files that it needs."""

import math
import os
from collections.abc import Mapping
from pathlib import Path, PurePath

from imprel.compiler import templates
from imprel.compiler.expressions.operations import Op
from imprel.compiler.externs import Command, Extern, Formula
from imprel.compiler.frontend.confinement import check_may_read
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.readings import compile_readings
from imprel.compiler.frontend.texts import as_texts, existing, inner_name
from imprel.compiler.frontend.values import Scalar, Scope, Value, Vector
from imprel.compiler.frontend.workspace import Workspace
from imprel.compiler.laws import Form, IntervalLaw
from imprel.dsl import syntax
from imprel.dsl.parser import parse_expression
from imprel.dsl.source import Fault, Source, Span, blamed_on
from imprel.dsl.suggestions import counted, listing

COMMAND = Form(("arguments",), ("template", "input", "output", "after", "read", "files", "timeout"))
_MOST_NAMED = 6


def compile_command(
    evaluator: Evaluator,
    extern: Extern,
    given: dict[str, syntax.Expression],
    folder: Path,
    span: Span,
) -> Command:
    words = as_texts(given["arguments"])
    if not words or not words[0].value:
        raise Fault(given["arguments"].span, "this names no program")
    if len(words) == 1 and " " in words[0].value and not os.path.isfile(folder / words[0].value):
        listed = ", ".join(f'"{each}"' for each in words[0].value.split())
        raise Fault(words[0].span, "no shell splits this into words", f"write `({listed})`")
    for each in as_texts(given.get("template")):
        check_may_read(evaluator.workspace, folder / each.value, each.span)
    written = _templates(given, folder)
    texts = [(each.value, each.span) for each in words[1:]]
    sources = zip(written.values(), as_texts(given.get("template")), strict=True)
    texts += [(templates.decode(content)[0], source.span) for content, source in sources]
    names = [each.name for each in extern.arguments]
    places: dict[templates.Place, Span] = {}
    for text, origin in texts:
        with blamed_on(origin, templates.TemplateError):
            places |= dict.fromkeys(templates.places_in(text, names, extern.vectors), origin)
    formulas = _formulas(evaluator, extern, places, span)
    readings = compile_readings(evaluator, given, extern.output_groups)
    outputs = {each.file for each in readings}
    files = [inner_name(each) for each in as_texts(given.get("files"))]
    for name, each in zip(files, as_texts(given.get("files")), strict=True):
        existing(folder, name, each.span, folders=True)
        if name in written or name in outputs:
            raise Fault(each.span, f"`{name}` is written in each run, so it cannot be copied too")
    if not outputs.isdisjoint(written):
        place = given["output"].span if "output" in given else span
        raise Fault(place, "the output needs another name than the input")
    arguments = tuple(each.value for each in words)
    paths = tuple(folder / each.value for each in as_texts(given.get("template")))
    return Command(
        arguments, folder, written, tuple(places), formulas, readings, tuple(files), paths
    )


def _templates(given: dict[str, syntax.Expression], folder: Path) -> dict[str, bytes]:
    sources, inputs = as_texts(given.get("template")), as_texts(given.get("input"))
    if inputs and not sources:
        raise Fault(given["input"].span, "`input` names the filled template, but there is none")
    if inputs and len(inputs) != len(sources):
        message = f"this needs {counted(len(sources), 'name')}, one for each template"
        raise Fault(given["input"].span, message)
    written: dict[str, bytes] = {}
    for at, source in enumerate(sources):
        path = existing(folder, source.value, source.span)
        name = inner_name(inputs[at]) if inputs else PurePath(source.value).name
        if name in written:
            fix = "give each a name of its own with `input=`"
            raise Fault(source.span, f"two templates would be written as `{name}`", fix)
        try:
            written[name] = path.read_bytes()
        except OSError as error:
            raise Fault(source.span, f"`{path.name}` cannot be read: {error.strerror}") from None
    return written


def _formulas(
    evaluator: Evaluator, extern: Extern, places: Mapping[templates.Place, Span], whole: Span
) -> dict[str, Formula]:
    """The formulas in these places. Every argument must reach the program."""
    formulas: dict[str, Formula] = {}
    names, placed = [each.name for each in extern.arguments], set()
    for (content, _, where), span in places.items():
        if content in names:
            placed.add(content)
        elif content not in formulas:
            try:
                found = formulas[content] = _formula(evaluator, content, extern, span)
            except Fault as fault:
                raise Fault(span, f"in {where}: {fault.message}", fault.fix) from None
            placed |= {names[at] for at in found.graph.leaves([found.root], Op.VARIABLE)}
    if unused := [name for name in names if name not in placed]:
        fix = f"write `{{{{{unused[0]}}}}}` in the template or among the program's arguments"
        more = f" and {len(unused) - 1:,} more" if len(unused) > _MOST_NAMED else ""
        shown = listing(unused[:1] if more else unused, "and")
        raise Fault(whole, f"the program is never given {shown}{more}", fix)
    return formulas


def _formula(outer: Evaluator, text: str, extern: Extern, span: Span) -> Formula:
    """It sees the arguments alone, as plain numbers, so that they alone decide a run."""
    workspace = Workspace((), None, {}, {}, {})
    anything = IntervalLaw(*map(workspace.graph.constant, (-math.inf, math.inf)))
    names = [each.name for each in extern.arguments]
    inputs = tuple(workspace.add_variable(name, anything, "", name, span) for name in names)
    local: dict[str, Value] = {}
    for group in extern.argument_groups:
        numbers = tuple(Scalar(inputs[at], span) for at in group.places)
        local[group.name] = Vector(numbers, span) if group.is_vector else numbers[0]
    evaluator = Evaluator(workspace, Scope(local=local), outer.built_in)
    value = evaluator.scalar(parse_expression(Source(text, "")))
    if workspace.parameters or workspace.written_units:
        fix = "each argument is a plain number here, in the unit that it is declared in"
        raise Fault(span, "a formula in a template takes no interval and no unit", fix)
    return Formula(workspace.graph.finish(), value.node, inputs)
