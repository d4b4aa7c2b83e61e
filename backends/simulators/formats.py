"""Refuses a format in a template that rounds away too much of an input's variation.

Only the values can show this: three decimals are plenty for a load, and nothing for a strain.
"""

import numpy as np

from imprel.backends.core.errors import UsageError
from imprel.backends.simulators.command import place_values
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.operations import Op
from imprel.compiler.externs import Command, Extern
from imprel.compiler.templates import Place

# The share of the middle 80% of the values that rounding may reach: a twentieth of a normal's sd.
_MOST_ROUNDING = 0.02
# A few values may be the small steps of a gradient. Their rounding may reach this larger share,
# provided that it proves small beside their size.
_MOST_OF_A_STEP, _MOST_OF_THE_SIZE = 0.25, 1e-3
# Later runs crowd near the limit state, so a format is settled once it has had this many values.
_ENOUGH_VALUES, _MOST_ROWS = 10, 1000
# What is this small beside the arguments is the noise of arithmetic, as in `F*cos(pi/2)`.
_NOISE = 1e-12


class FormatCheck:
    def __init__(self, extern: Extern) -> None:
        self._extern = extern
        # The distinct values of each place that has yet to pass.
        self._seen: dict[Place, set[float]] = {}
        if isinstance(command := extern.provider, Command):
            exact = (each for each in command.places if not _is_whole(each))
            given = {name for place in exact for name in self._arguments(command, place)}
            for place in command.places:
                # A count, such as of elements, is rounded on purpose from what is given elsewhere.
                is_count = _is_whole(place) and self._arguments(command, place) <= given
                if place.format is not None and not is_count:
                    self._seen[place] = set()

    def _arguments(self, command: Command, place: Place) -> set[str]:
        if not (formula := command.formulas.get(place.content)):
            return {place.content}
        used = formula.graph.leaves([formula.root], Op.VARIABLE)
        return {self._extern.arguments[at].name for at in used}

    def see(self, rows: Floats) -> None:
        """Takes in the arguments of runs before they are made."""
        command = self._extern.provider
        if not (self._seen and isinstance(command, Command)):
            return
        batch = [place_values(self._extern, command, row) for row in rows[:_MOST_ROWS].tolist()]
        for place, seen in list(self._seen.items()):
            names = self._arguments(command, place)
            for values in batch:
                size = max((abs(values[name]) for name in names), default=0.0)
                if np.isfinite(value := values[place.content]):
                    seen.add(float(f"{value:.12e}") if abs(value) > _NOISE * size else 0.0)
            if len(seen) >= _ENOUGH_VALUES:
                self._judge(place, _MOST_ROUNDING)
                del self._seen[place]
            elif len(seen) > 1:
                self._judge(place, _MOST_OF_A_STEP)

    def finish(self) -> None:
        """Judges the places that have had few values, now that no more will come."""
        for place, seen in self._seen.items():
            if seen:
                self._judge(place, _MOST_ROUNDING, _MOST_OF_THE_SIZE * max(map(abs, seen)))

    def _judge(self, place: Place, share: float, harmless: float = 0.0) -> None:
        """A value that has never changed is judged beside its own size."""
        values = np.array(list(self._seen[place]))
        written = [format(each, place.format or "") for each in values.tolist()]
        errors = np.abs(np.array(written, dtype=float) - values)
        low, high = np.quantile(values, [0.1, 0.9])
        if np.quantile(errors, 0.9) > max(share * (high - low or abs(high)), harmless):
            worst = int(errors.argmax())
            spread = f", where most values lie from {low:.6g} to {high:.6g}" if high > low else ""
            raise UsageError(
                f"{place.where} writes {values[worst]:.6g} as {written[worst].strip()}{spread}, "
                f"so `{self._extern.name}` is not given the model's values; use a format with more "
                "digits, or none"
            )


def _is_whole(place: Place) -> bool:
    return (place.format or "").lower().endswith(".0f")
