"""Models, and the questions that can be put to them."""

from collections.abc import Iterable, Mapping
from typing import Any

from imprel.answers.results import Distribution, Result
from imprel.answers.shown import FilePath, Shown
from imprel.answers.studies import Comparison, Design, Sensitivity, Sweep
from imprel.answers.verdict import optional_requirement, read_requirement
from imprel.backends.core.errors import UsageError
from imprel.backends.core.settings import Question
from imprel.compiler.model import ModelIR
from imprel.output.requests import request_files
from imprel.recipe import Data, Functions, Overrides, Recipe, read_grid
from imprel.studies.batch import answer, answer_cdf
from imprel.studies.comparison import prepare
from imprel.studies.design import brief_of, design
from imprel.studies.design_space import read_choices
from imprel.studies.sensitivity import analyse
from imprel.studies.sweep import sweep


class Model(Shown):
    """A compiled model. Make one with `imprel.load` or `imprel.parse`.

    Every question takes the name of a backend, `set` to replace constants or parameters for that
    call, and as keywords the shared options and the backend's own.
    """

    def __init__(self, recipe: Recipe, /) -> None:
        self._recipe = recipe
        self._ir = recipe.ir

    @property
    def limits(self) -> tuple[str, ...]:
        """The names of the limit states that no other limit state uses."""
        return self._recipe.limits

    def solve(
        self,
        backend: str | None = None,
        *,
        limit: str | None = None,
        max_pf: float | None = None,
        min_beta: float | None = None,
        request: FilePath | None = None,
        set: Overrides | None = None,
        **options: Any,
    ) -> Result:
        """The lower and upper probability that a limit state is at or below zero.

        With `max_pf` or `min_beta`, it computes just until that requirement can be decided.
        If a table of runs needs more, they are written to the file `request`.
        """
        required, recipe = optional_requirement(max_pf, min_beta), self._recipe.overridden(set)
        to_write = request_files(request, recipe.ir, [options.get("journal")])
        result = answer(recipe.request("solve", limit, backend, options), max_pf=required)
        for each in to_write:
            each.write([result])
        return result

    def explain(
        self,
        backend: str | None = None,
        *,
        limit: str | None = None,
        set: Overrides | None = None,
        **options: Any,
    ) -> Result:
        """As `solve`, with the `design_points` of each bound."""
        request = self._recipe.overridden(set).request("solve", limit, backend, options)
        return answer(request.explaining())

    def design(
        self,
        vary: Mapping[str, str | Iterable[float]],
        backend: str | None = None,
        *,
        minimise: str | None = None,
        maximise: str | None = None,
        max_pf: float | None = None,
        min_beta: float | None = None,
        limit: str | None = None,
        set: Overrides | None = None,
        **options: Any,
    ) -> Design:
        """The cheapest values of some constants for which every upper bound meets a requirement.

        Each varies over a range, as in `"[20, 50] mm"`, or among sizes, as in `"(20, 25, 32) mm"`.
        """
        choices, required = read_choices(vary), read_requirement(max_pf, min_beta)
        limits = self._recipe.limit_names(limit)
        brief = brief_of(choices, minimise, maximise, required, limits, backend)
        return design(self._recipe.overridden(set), brief, options)

    def mean(
        self, name: str, backend: str | None = None, *, set: Overrides | None = None, **options: Any
    ) -> Result:
        """Bounds on the expectation of a named quantity."""
        return answer(self._recipe.overridden(set).request("mean", name, backend, options))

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
        grid = read_grid(at, quantiles)
        return answer_cdf(self._recipe.overridden(set).request("cdf", name, backend, options), grid)

    def sweep(
        self,
        constant: str,
        values: Iterable[float | str],
        backend: str | None = None,
        *,
        limit: str | None = None,
        mean: str | None = None,
        max_pf: float | None = None,
        min_beta: float | None = None,
        set: Overrides | None = None,
        **options: Any,
    ) -> Sweep:
        """`solve` at each value of a constant, or with `mean`, the mean of that quantity."""
        if limit is not None and mean is not None:
            raise UsageError("give `limit` or `mean`, not both")
        required = optional_requirement(max_pf, min_beta)
        if required is not None and mean is not None:
            raise UsageError("a requirement is on a probability of failure, not on a mean")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise UsageError('a sweep takes a list of values, as in [1, 2] or ["5 m", "6 m"]')
        question: Question = "solve" if mean is None else "mean"
        recipe, names = self._recipe.overridden(set), [mean or limit]
        found = sweep(recipe, constant, values, question, names, backend, options, max_pf=required)
        return Sweep(tuple(found))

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
        return prepare(self._recipe.overridden(set), backends, limit, repeat, options).run()

    def sensitivity(
        self,
        backend: str | None = None,
        *,
        limit: str | None = None,
        set: Overrides | None = None,
        **options: Any,
    ) -> Sensitivity:
        """How much the bounds would narrow if each imprecise input were known exactly."""
        return analyse(self._recipe.overridden(set), backend, limit, options)

    @property
    def _subject(self) -> ModelIR:
        return self._ir

    def __repr__(self) -> str:
        return f"<imprel.Model {self._ir.file}: {', '.join(self.limits) or 'no limit state'}>"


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
    `trust` lets the model run the code that it names, and read files in other folders.
    """
    if not isinstance(text, str):
        raise UsageError(
            f"`parse` takes a model's text, not {type(text).__name__}; `load` takes a path"
        )
    return Model(Recipe(text).given(set, data, functions, trust))


def load(
    path: FilePath,
    *,
    set: Overrides | None = None,
    functions: Functions | None = None,
    data: Data | None = None,
    trust: bool = False,
) -> Model:
    """Compile a model file, as `parse` does text. A wrong or unreadable one raises ModelError."""
    return Model(Recipe.of_file(path).given(set, data, functions, trust))
