"""The `%%imprel` cell magic."""

import sys
from collections.abc import Mapping
from typing import Any

from IPython.core.error import UsageError as MagicError

from imprel.backends.core.errors import UsageError
from imprel.dsl import syntax
from imprel.dsl.diagnostics import ModelError
from imprel.dsl.parser import parse_program
from imprel.dsl.printable import printable
from imprel.dsl.source import Source
from imprel.model import Model, parse

_DEFAULT_NAME = "model"


def register(shell: Any) -> None:
    def imprel(line: str, cell: str) -> Model:
        """%%imprel [NAME] [--trust]

        Compile the cell as a model, and assign it to NAME, or to `model`. An `extern` or `data`
        statement with no `=` part takes the notebook's variable of the same name. `--trust` lets
        the model run the outside code that it names.
        """
        name, trust = _read_line(line)
        try:
            # The first line of the cell is the magic's, and errors should count it.
            model = _compile("\n" + cell, shell.user_ns, trust)
        except (ModelError, UsageError) as error:
            print(printable(str(error), keep="\n"), file=sys.stderr)
            kept = "keeps its old value" if name in shell.user_ns else "was not defined"
            # IPython shows this kind without a traceback, and still stops "run all".
            raise MagicError(f"the model has errors, so `{name}` {kept}") from None
        shell.user_ns[name] = model
        return model

    shell.register_magic_function(imprel, "cell")


def _read_line(line: str) -> tuple[str, bool]:
    words = line.partition("#")[0].split()
    names = [word for word in words if word != "--trust"] or [_DEFAULT_NAME]
    if len(names) > 1 or not names[0].isidentifier():
        raise MagicError(f"write %%imprel [NAME] [--trust], not %%imprel {line}")
    return names[0], "--trust" in words


def _compile(text: str, variables: Mapping[str, Any], trust: bool) -> Model:
    functions, data = {}, {}
    for statement in parse_program(Source(text, "<string>")).statements:
        match statement:
            case syntax.ExternDefinition(name=syntax.Name(name=name), provider=None):
                if not callable(variables.get(name)):
                    raise UsageError(f"define the function `{name}` before this cell runs")
                functions[name] = variables[name]
            case syntax.DataDefinition(name=syntax.Name(name=name), value=None):
                if name not in variables:
                    raise UsageError(f"define the data `{name}` before this cell runs")
                data[name] = variables[name]
    return parse(text, functions=functions, data=data, trust=trust)
