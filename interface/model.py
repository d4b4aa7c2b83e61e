"""Models, and the questions that can be put to them."""

import os
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from imprel.backends.backend import Grid
from imprel.backends.black_box.runner import Memory
from imprel.backends.errors import UsageError
from imprel.backends.request import Request, file_defaults, make_request
from imprel.backends.settings import Option, Question
from imprel.batch import answer, answer_all
from imprel.comparison import Comparison, prepare
from imprel.compiler.data.observations import DataError, Observations, from_python
from imprel.compiler.externs import Supplied
from imprel.compiler.frontend import compile_model
from imprel.compiler.frontend.workspace import Readings
from imprel.compiler.model import ModelIR, Quantity
from imprel.document import Document
from imprel.dsl import read_model_text
from imprel.dsl.suggestions import did_you_mean
from imprel.results import Distribution, Result, Shown
from imprel.sensitivity import Sensitivity, analyse
from imprel.sweep import Sweep, sweep_requests

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Overrides: TypeAlias = Mapping[str, float | str | tuple[float, float]]
Functions: TypeAlias = Mapping[str, Callable[..., Any]]
Data: TypeAlias = Mapping[str, Iterable[Any]]
Named = TypeVar("Named")

_AT = Option("at", float, "")
_QUANTILES = Option("quantiles", float, "", least=0, most=1)


@dataclass(frozen=True)
class Source:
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

    def compile(self) -> ModelIR:
        model = compile_model(
            self.text,
            file=self.file,
            folder=self.folder,
            overrides=self.overrides,
            data=self.data,
            readings=self.readings,
        )
        externs = {each.name: each for each in model.externs}
        for name, function in self.functions.items():
            externs[name] = replace(_find("extern", name, externs), provider=Supplied(function))
        return replace(model, externs=tuple(externs.values()), trusted=self.trust)


class Model(Shown):
    """A compiled model. Make one with `imprel.load` or `imprel.parse`.

    Every question takes the name of a backend, `set` to replace constants or parameters for that
    call, and as keywords the shared options and the backend's own.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._ir = source.compile()
        file_defaults(self._ir)

    @property
    def limits(self) -> tuple[str, ...]:
        """The names of the limit states that no other limit state uses."""
        return tuple(limit.quantity.name for limit in self._ir.limits if limit.default)

    def solve(
        self,
        backend: str | None = None,
        *,
        limit: str | None = None,
        set: Overrides | None = None,
        **options: Any,
    ) -> Result:
        """The lower and upper probability that a limit state is at or below zero."""
        return answer(self._with(set)._request("solve", limit, backend, options))

    def mean(
        self, name: str, backend: str | None = None, *, set: Overrides | None = None, **options: Any
    ) -> Result:
        """Bounds on the expectation of a named quantity."""
        return answer(self._with(set)._request("mean", name, backend, options))

    def cdf(
        self,
        name: str,
        backend: str | None = None,
        *,
        at: float | Iterable[float] = (),
        quantiles: float | Iterable[float] = (),
        set: Overrides | None = None,
        **options: Any,
    ) -> Distribution:
        """Bounds on a quantity's CDF and exceedance at the values `at`, and on its quantiles."""
        model = self._with(set)
        grid = read_grid(at, quantiles)
        return Distribution.of(model._request("cdf", name, backend, options).cdf(grid), model._ir)

    def sweep(
        self,
        constant: str,
        values: Iterable[float | str],
        backend: str | None = None,
        *,
        limit: str | None = None,
        mean: str | None = None,
        set: Overrides | None = None,
        **options: Any,
    ) -> Sweep:
        """`solve` at each value of a constant, or with `mean`, the mean of that quantity."""
        if limit is not None and mean is not None:
            raise UsageError("give `limit` or `mean`, not both")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise UsageError('a sweep takes a list of values, as in [1, 2] or ["5 m", "6 m"]')
        question: Question = "solve" if mean is None else "mean"
        asked = (question, mean or limit, backend, options)
        return Sweep(tuple(answer_all(sweep_requests(self._with(set), constant, values, *asked))))

    def compare(
        self,
        backends: Iterable[str] | None = None,
        *,
        limit: str | None = None,
        repeat: int = 1,
        set: Overrides | None = None,
        **options: Any,
    ) -> Comparison:
        """Solve with these backends, or with all that can take the model."""
        if backends is not None:
            backends = [backends] if isinstance(backends, str) else list(backends)
        return prepare(self._with(set), backends, limit, repeat, options).run()

    def sensitivity(
        self,
        backend: str | None = None,
        *,
        limit: str | None = None,
        set: Overrides | None = None,
        **options: Any,
    ) -> Sensitivity:
        """How much the bounds would narrow if each imprecise input were known exactly."""
        return analyse(self._with(set), backend, limit, options)

    def _document(self) -> Document:
        from imprel.summary import summarise

        return summarise(self._ir)

    def _picture(self) -> "Figure":
        from imprel.plots.inputs import draw_inputs

        return draw_inputs(self._ir)

    def __repr__(self) -> str:
        return f"<imprel.Model {self._ir.file}: {', '.join(self.limits) or 'no limit state'}>"

    def _with(self, overrides: Overrides | None) -> "Model":
        if overrides is None:
            return self
        merged = {**self._source.overrides, **_checked(overrides)}
        return Model(replace(self._source, overrides=merged))

    def _request(
        self, question: Question, name: str | None, backend: str | None, options: Mapping[str, Any]
    ) -> Request:
        quantity = self._limit(name) if question == "solve" else self._quantity(name)
        return make_request(self._ir, quantity, question, backend, options, self._source.memory)

    def _limit(self, name: str | None) -> Quantity:
        limits = {limit.quantity.name: limit.quantity for limit in self._ir.limits}
        if not limits:
            raise UsageError(
                f"{self._ir.file} has no limit state; add one, as in `limit g = strength - load`"
            )
        if name is None and len(self.limits) > 1:
            raise UsageError(f"pick a limit state with `limit`: {', '.join(self.limits)}")
        return _find("limit state", self.limits[0] if name is None else name, limits)

    def _quantity(self, name: str | None) -> Quantity:
        return _find("quantity", name, {each.name: each for each in self._ir.quantities})


def parse(
    text: str,
    *,
    set: Overrides | None = None,
    functions: Functions | None = None,
    data: Data | None = None,
    trust: bool = False,
) -> Model:
    """Compile a model from its text. A wrong one raises ModelError.

    `functions` supplies black boxes by name, and `data` observations, in place of any `read`.
    `trust` lets the model run the code that it names.
    """
    if not isinstance(text, str):
        raise UsageError(
            f"`parse` takes a model's text, not {type(text).__name__}; `load` takes a path"
        )
    source = Source(text, overrides=_checked(set), data=_observed(data))
    return Model(_with_code(source, functions, trust))


def load(
    path: str | os.PathLike[str],
    *,
    set: Overrides | None = None,
    functions: Functions | None = None,
    data: Data | None = None,
    trust: bool = False,
) -> Model:
    """Compile a model file, as `parse` does text. A wrong or unreadable one raises ModelError."""
    file = Path(path)
    source = Source(read_model_text(file), str(file), file.absolute().parent, _checked(set))
    return Model(_with_code(replace(source, data=_observed(data)), functions, trust))


def _observed(data: Data | None) -> dict[str, Observations]:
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


def _with_code(source: Source, functions: Functions | None, trust: bool) -> Source:
    functions = {} if functions is None else functions
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise UsageError('`functions` maps names to callables, as in functions={"sway": sway}')
    if not isinstance(trust, bool):
        raise UsageError(f"`trust` must be True or False, not {trust!r}")
    return replace(source, functions=dict(functions), trust=trust)


def _checked(overrides: Overrides | None) -> Overrides:
    if overrides is not None and not isinstance(overrides, Mapping):
        raise UsageError('`set` takes a mapping, as in set={"span": "6 m"}')
    return dict(overrides or {})


def _find(kind: str, name: object, choices: Mapping[str, Named]) -> Named:
    if isinstance(name, str) and name in choices:
        return choices[name]
    hint = did_you_mean(str(name), choices) or f"it has {', '.join(list(choices)[:20]) or 'none'}"
    raise UsageError(f"the model has no {kind} `{name}`; {hint}")


def read_grid(at: object, quantiles: object) -> Grid:
    return Grid(_numbers(_AT, at), _numbers(_QUANTILES, quantiles))


def _numbers(option: Option, given: object) -> tuple[float, ...]:
    many = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(map(option.read, many))
