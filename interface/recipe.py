"""What a model is compiled from, and the requests that can be made of it."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from imprel.answers.shown import FilePath
from imprel.backends.core.errors import UsageError
from imprel.backends.core.grid import Grid
from imprel.backends.core.settings import Option, Question
from imprel.backends.request import Request, file_defaults, make_request
from imprel.backends.simulators.identity import files_of
from imprel.backends.simulators.runner import Memory
from imprel.compiler.data.observations import DataError, Observations, from_python
from imprel.compiler.externs import Supplied
from imprel.compiler.frontend import compile_model
from imprel.compiler.frontend.workspace import Readings
from imprel.compiler.model import ModelIR, Quantity
from imprel.dsl.files import read_model_text
from imprel.dsl.suggestions import did_you_mean
from imprel.output import files

Overrides: TypeAlias = Mapping[str, float | str | tuple[float, float]]
Functions: TypeAlias = Mapping[str, Callable[..., Any]]
Data: TypeAlias = Mapping[str, Iterable[Any]]
Named = TypeVar("Named")

_AT = Option("at", float, "")
_QUANTILES = Option("quantiles", float, "", least=0, most=1)


@dataclass(frozen=True)
class Recipe:
    """All that a model is compiled from, kept so that `set` can compile it again."""

    text: str
    file: str = "<string>"
    folder: Path | None = None
    overrides: Overrides = field(default_factory=dict)
    functions: Functions = field(default_factory=dict)
    trust: bool = False
    # Shared with the models that `set` makes, whose black boxes are the same.
    memory: Memory = field(default_factory=dict, compare=False, repr=False)
    data: Mapping[str, Observations] = field(default_factory=dict)
    # Shared likewise, so that a sweep reads each file once and sees the same numbers throughout.
    readings: Readings = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of_file(cls, path: FilePath) -> "Recipe":
        file = Path(path)
        text = read_model_text(file)
        files.protect([file])
        return cls(text, str(file), file.absolute().parent)

    def given(
        self, overrides: Overrides | None, data: Data | None, code: Functions | None, trust: bool
    ) -> "Recipe":
        """With what the caller supplies, once that is checked."""
        recipe = replace(self.overridden(overrides), data=_read_data(data))
        code = {} if code is None else code
        if not isinstance(code, Mapping) or not all(map(callable, code.values())):
            raise UsageError('`functions` maps names to callables, as in functions={"sway": sway}')
        if not isinstance(trust, bool):
            raise UsageError(f"`trust` must be True or False, not {trust!r}")
        return replace(recipe, functions=dict(code), trust=trust)

    def overridden(self, overrides: Overrides | None) -> "Recipe":
        if overrides is None:
            return self
        if not isinstance(overrides, Mapping):
            raise UsageError('`set` takes a mapping, as in set={"span": "6 m"}')
        if wrong := [name for name in overrides if not isinstance(name, str)]:
            raise UsageError(f"a constant is given by its name, not by {wrong[0]!r}")
        return replace(self, overrides={**self.overrides, **overrides})

    @cached_property
    def ir(self) -> ModelIR:
        model = compile_model(
            self.text,
            file=self.file,
            folder=self.folder,
            overrides=self.overrides,
            data=self.data,
            readings=self.readings,
            trust=self.trust,
        )
        files.protect(model.data_files)
        files.protect(path for each in model.externs for path in files_of(each))
        externs = {each.name: each for each in model.externs}
        for name, function in self.functions.items():
            externs[name] = replace(
                _find_named("extern", name, externs), provider=Supplied(function)
            )
        file_defaults(model)  # raises if the `solve` statement is wrong
        return replace(model, externs=tuple(externs.values()), trusted=self.trust)

    @property
    def limits(self) -> tuple[str, ...]:
        return tuple(limit.quantity.name for limit in self.ir.limits if limit.default)

    def limit_names(self, name: str | None) -> Sequence[str | None]:
        """The one that was named, or else all that are solved by default."""
        return self.limits if name is None and self.limits else [name]

    def limit(self, name: str | None) -> Quantity:
        limits = {limit.quantity.name: limit.quantity for limit in self.ir.limits}
        if not limits:
            raise UsageError(
                f"{self.file} has no limit state; add one, as in `limit g = strength - load`"
            )
        if name is None and len(self.limits) > 1:
            raise UsageError(f"pick a limit state with `limit`: {', '.join(self.limits)}")
        return _find_named("limit state", self.limits[0] if name is None else name, limits)

    def quantity(self, name: str | None) -> Quantity:
        return _find_named("quantity", name, {each.name: each for each in self.ir.quantities})

    def request(
        self, question: Question, name: str | None, backend: str | None, options: Mapping[str, Any]
    ) -> Request:
        """`solve` is asked of a limit state, and any other question of a named quantity."""
        quantity = self.limit(name) if question == "solve" else self.quantity(name)
        return make_request(self.ir, quantity, question, backend, options, self.memory)


def _read_data(data: Data | None) -> dict[str, Observations]:
    if data is None:
        return {}
    if not isinstance(data, Mapping) or not all(isinstance(name, str) for name in data):
        raise UsageError('`data` maps names to observations, as in data={"wind": [81.3, 121.9]}')
    found = {}
    for name, values in data.items():
        try:
            found[unicodedata.normalize("NFC", name)] = from_python(values)
        except DataError as error:
            raise UsageError(f"the data `{name}` cannot be used: {error}") from None
    return found


def _find_named(kind: str, name: object, choices: Mapping[str, Named]) -> Named:
    if isinstance(name, str) and name in choices:
        return choices[name]
    hint = did_you_mean(str(name), choices) or f"it has {', '.join(list(choices)[:20]) or 'none'}"
    raise UsageError(f"the model has no {kind} `{name}`; {hint}")


def read_grid(at: object, quantiles: object) -> Grid:
    return Grid(_numbers(_AT, at), _numbers(_QUANTILES, quantiles))


def _numbers(option: Option, given: object) -> tuple[float, ...]:
    many = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(map(option.read, many))
