"""The surrogate of one black box: its runs so far, and a response for each output that is used."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

import numpy as np
from numpy.random import Generator
from sklearn.decomposition import PCA

from imprel.backends.numerics.geometry import maximin, squared_distances
from imprel.backends.surrogates.kriging.censored import Classifier, Classifiers
from imprel.backends.surrogates.kriging.coordinates import choices_over
from imprel.backends.surrogates.kriging.regression import NEIGHBOURS, Regression
from imprel.backends.surrogates.kriging.response import Response
from imprel.compiler.arrays import Flags, Floats, Indices
from imprel.compiler.externs import Extern

# A fit costs the cube of its runs.
MOST_RUNS = 1000
# With more outputs than this they share principal components, but for a few that decide the answer.
MOST_APART, _MOST_COMPONENTS = 8, 6
# If half of all runs crash at random, three repeats mostly reveal it.
_CRASHES_REPEATED = 3
# An argument with no more usual values is a count or a choice: a solver may refuse those between.
_FEW_VALUES = 32


class Emulator:
    """Points are columns of its arguments. Those that never vary are left out of the fits."""

    def __init__(
        self,
        extern: Extern,
        columns: Iterable[int],
        likely: np.ma.MaskedArray,
        inputs: Floats,
        outputs: Floats,
    ) -> None:
        """`likely` has rows of usual arguments. The runs are rows too, in any order."""
        usual = np.ma.array([likely.min(axis=0), likely.max(axis=0)]).filled(np.nan).T
        self._distinct = len(np.unique(likely.filled(np.nan), axis=0))
        counts = np.array([len(np.unique(each.compressed())) for each in likely.T])
        self._is_discrete = (counts > 1) & (counts <= _FEW_VALUES)
        self.extern, self.columns = extern, sorted(columns)
        # The runs may vary an argument that the model holds fixed.
        ends, runs = usual.copy(), inputs.T if inputs.size else usual
        for row in np.flatnonzero(~(usual[:, 0] < usual[:, 1])):
            known = np.append(runs[row], usual[row])
            ends[row] = np.nanmin(known, initial=np.inf), np.nanmax(known, initial=-np.inf)
        ends = np.where(np.isfinite(ends), ends, [-1.0, 1.0])
        self.varying = ends[:, 0] < ends[:, 1]
        self.varying[0] |= not self.varying.any()
        self._fixed = ends[:, :1]
        positive = (ends[:, 0] > 0) & ~(runs <= 0).any(axis=1)
        self.choices = choices_over(ends[self.varying], positive[self.varying])
        order = self._spread_first(inputs)
        self.points, self.outputs = inputs[order].T, outputs[order].T
        self.inherited, self._tests = len(order), np.zeros(len(order), dtype=bool)
        self.responses: dict[int, Response] = {}
        self._components: _Components | None = None
        self._classifiers = Classifiers(self.choices)
        self._fitted = 0, 0

    def __len__(self) -> int:
        return len(self._tests)

    @property
    def is_fitted(self) -> bool:
        return self._fitted[0] > 0

    @property
    def varies(self) -> bool:
        values = self.outputs[self.columns][:, ~self.crashed]
        return bool((values != values[:, :1]).any())

    @property
    def has_enough(self) -> bool:
        """With no more runs than a plane has coefficients, nothing can contradict a surrogate."""
        return bool((~self.crashed).sum() >= min(self.varying.sum() + 2, self._distinct))

    def middle(self, column: int) -> float:
        values = self.outputs[column]
        return float(np.median(values[np.isfinite(values)].tolist() or [0.0]))

    def scale(self, points: Floats) -> Floats:
        return self.choices[-1].scale(points[self.varying])

    def in_full(self, points: Floats) -> Floats:
        """With the arguments that never vary."""
        full = np.tile(self._fixed, points.shape[1])
        full[self.varying] = points
        return full

    def _spread_first(self, inputs: Floats) -> Indices:
        """Each run is as far as can be from those before it. Repeats come last."""
        if not len(inputs):
            return np.zeros(0, dtype=np.intp)
        order = np.lexsort(inputs.T[::-1])
        scaled = self.scale(inputs[order].T)
        first = int((scaled**2).sum(axis=0).argmin())
        # So many come from sampling, and a share of them does as well.
        most = len(order) if len(order) < MOST_RUNS else MOST_RUNS // 5
        chosen = [first, *maximin(scaled, scaled[:, [first]], most, 1e-12)]
        rest = np.setdiff1d(np.arange(len(order)), chosen)
        rest = rest[np.argsort(order[rest])][-most // 2 :]
        return order[[*dict.fromkeys(chosen), *rest]]

    def add(self, points: Floats, outputs: Floats, *, tests: bool) -> None:
        """A run that it has already teaches nothing, and must not pass for progress."""
        new = ~(points[:, :, None] == self.points[:, None]).all(axis=0).any(axis=1)
        self.points = np.hstack([self.points, points[:, new]])
        self.outputs = np.hstack([self.outputs, outputs[:, new]])
        self._tests = np.append(self._tests, np.full(new.sum(), tests))

    @property
    def crashed(self) -> Flags:
        return np.asarray(np.isnan(self.outputs[self.columns]).any(axis=0))

    def _neighbours(self, run: int) -> Indices:
        scaled = self.scale(self.points)
        gaps = squared_distances(scaled[:, [run]], scaled)[0]
        close = np.flatnonzero((gaps <= NEIGHBOURS**2) & (np.arange(len(self)) != run))
        return close[np.argsort(gaps[close])]

    @property
    def _cured(self) -> int:
        """How many of the first crashes have a value just beside them. Later ones lie on edges."""
        crashed = self.crashed
        first = np.flatnonzero(crashed)[: 2 * _CRASHES_REPEATED]
        nearest = (near[0] for run in first if len(near := self._neighbours(run)) and near[0] > run)
        return sum(not crashed[each] for each in nearest)

    @property
    def is_erratic(self) -> bool:
        """Whether runs crash here and there. One crash may have been just on a region's edge."""
        return self._cured > 1

    def repeats(self, *, of_values: bool) -> Floats:
        """Points just beside some runs, to show whether crashes repeat, or else values do."""
        if of_values:
            wanted = max((x.to_repeat() for x in self.regressions), key=np.size, default=None)
            origins = self.points[:, :0] if wanted is None else self.in_full(wanted)
        else:
            first = np.flatnonzero(self.crashed)[: 0 if self.is_erratic else 2 * _CRASHES_REPEATED]
            origins = self.points[:, [run for run in first if not len(self._neighbours(run))]]
        scaled = self.scale(origins)
        # Uneven steps cannot match a period. They go inward, or else deeper into the crashes.
        shares = 0.5 + np.modf(np.arange(1, scaled.size + 1) * 0.618)[0].reshape(scaled.shape)
        runs, ways = self.scale(self.points), np.where(scaled < 0, 1, -1)
        if not (of_values or self.crashed.all()):
            valued = runs[:, ~self.crashed]
            ways = np.sign(scaled - valued[:, squared_distances(valued, scaled).argmin(axis=0)])
        moved = scaled + NEIGHBOURS / 5 * shares * ways / len(scaled) ** 0.5
        beside = self.in_full(self.choices[-1].restore(moved))
        found = np.where(self._is_discrete[:, None], origins, beside)
        return np.asarray(found[:, (found != origins).any(axis=0)])

    def begin(self, critical: Callable[[int], float]) -> None:
        """Sets up a response for each output, given the value at which that matters most."""
        self._critical = critical
        values = [x for x in self.columns if not self.extern.is_status(x)]
        shared = values if len(values) > MOST_APART else []
        for column in sorted(set(self.columns) - set(shared)):
            self._set_apart(column)
        self._components = _Components(shared, self._response) if shared else None

    def _response(self, critical: float, *, plain: bool) -> Response:
        return Response(partial(Regression, self.choices, critical, plain=plain), self._classifiers)

    def _set_apart(self, column: int) -> None:
        self.responses[column] = self._response(self._critical(column), plain=False)

    def single_out(self, column: int, generator: Generator) -> bool:
        """Gives an output a response of its own, if it has none and there is room for one."""
        if column in self.responses or len(self.responses) >= MOST_APART:
            return False
        self._set_apart(column)
        self.responses[column].update(*self._runs(self.outputs[column], len(self)), 2, generator)
        return True

    def _runs(self, values: Floats, count: int) -> tuple[Floats, Floats, Flags]:
        kept = np.flatnonzero(~self.crashed[:count]) if self.is_erratic else np.arange(count)
        return self.points[self.varying][:, kept], values[kept], self._tests[kept]

    def update(self, effort: int, generator: Generator, hold_out: int = 0) -> None:
        """As `Regression.update`. The last runs may be held out, to test the fit when they join."""
        count = len(self) - hold_out
        if count == self._fitted[0] and effort <= self._fitted[1]:
            return
        self._fitted, self._tests[count:] = (count, effort), True
        for column, response in self.responses.items():
            response.update(*self._runs(self.outputs[column], count), effort, generator)
        if self._components:
            self._components.update(
                self.outputs[:, :count], partial(self._runs, count=count), effort, generator
            )

    def predict(self, points: Floats, shift: int, *, band: bool) -> Mapping[int, Floats]:
        """For each output, as `Response.predict`. No run is made with NaN or an infinity."""
        usable = np.isfinite(points).all(axis=0)
        points = np.where(usable, points, self._fixed)[self.varying]
        found = self._components.predict(points, shift, band=band) if self._components else {}
        found |= {at: x.predict(points, shift, band=band) for at, x in self.responses.items()}
        return (
            found if usable.all() else {at: np.where(usable, x, np.nan) for at, x in found.items()}
        )

    def response_of(self, column: int) -> Response:
        """Or that of the principal component which adds most to its doubt."""
        if column in self.responses:
            return self.responses[column]
        assert self._components
        return self._components.chief(column)

    @property
    def every_response(self) -> list[Response]:
        shared = self._components.responses if self._components else []
        return [*self.responses.values(), *shared]

    @property
    def regressions(self) -> Iterator[Regression]:
        return (side for each in self.responses.values() for side in each.sides if side.fit)

    @property
    def is_polynomial(self) -> bool:
        sides = (side for each in self.every_response for side in each.sides if side.fit)
        return not self.edges and all(each.is_polynomial for each in sides)

    @property
    def edges(self) -> list[Classifier]:
        return list({id(x): x for each in self.every_response for x in each.edges}.values())


class _Components:
    """Many outputs as a few principal components, and a residual that counts as doubt."""

    def __init__(self, columns: list[int], new_response: Callable[..., Response]) -> None:
        self._columns, self._new = columns, new_response
        self.responses: list[Response] = []
        self._found_at = 0

    def update(
        self,
        outputs: Floats,
        runs: Callable[[Floats], tuple[Floats, Floats, Flags]],
        effort: int,
        generator: Generator,
    ) -> None:
        values = np.where(np.isfinite(outputs), outputs, np.nan)[self._columns].T
        known = values[~np.isnan(values).any(axis=1)]
        if len(known) < 3:
            return
        if not self.responses or (effort and len(known) >= 2 * self._found_at):
            self._found_at, self._centre = len(known), known.mean(axis=0)
            self._units = np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), 1e-300)
            count = min(_MOST_COMPONENTS, len(known) - 1)
            with np.errstate(invalid="ignore"):
                pca = PCA(count, svd_solver="full").fit((known - self._centre) / self._units)
            variances = pca.explained_variance_
            self._axes = pca.components_[variances >= 1e-12 * variances[0]]
            self.responses = [self._new(0.0, plain=True) for _ in self._axes]
        offsets = (values - self._centre) / self._units
        scores = offsets @ self._axes.T
        self._residuals = np.nanmax(np.abs(offsets - scores @ self._axes), axis=0)
        for response, own in zip(self.responses, scores.T, strict=True):
            response.update(*runs(own), min(effort, 1), generator)

    def predict(self, points: Floats, shift: int, *, band: bool) -> dict[int, Floats]:
        found = np.array([each.predict(points, shift, band=band) for each in self.responses])
        rows = (self._axes.T @ found[:, int(band)])[:, None]
        if band:
            squares = self._axes.T**2 @ ((found[:, 2] - found[:, 0]) / 2) ** 2
            reach = np.sqrt(squares + self._residuals[:, None] ** 2)
            rows = rows + np.array([[-1.0], [0.0], [1.0]]) * reach[:, None]
        rows = self._centre[:, None, None] + self._units[:, None, None] * rows
        return dict(zip(self._columns, rows, strict=True))

    def chief(self, column: int) -> Response:
        def error(response: Response) -> float:
            fit = response.sides[0].fit
            return (
                float(np.std(fit.process.leave_one_out_errors()) * fit.scaling.unit) if fit else 0.0
            )

        shares = self._axes[:, self._columns.index(column)] * list(map(error, self.responses))
        return self.responses[int(np.abs(shares).argmax())]
