"""Checks what a Python function returned, and makes a row of outputs of it for each run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from imprel.backends.core.errors import RunError
from imprel.backends.simulators.failures import RunFailure
from imprel.compiler.arrays import Floats
from imprel.compiler.externs import Extern, Group


def as_outputs(extern: Extern, returned: Any, count: int) -> Floats:
    """For a call of `count` points. It raises RunFailure if these are not numbers."""
    parts = _parts(extern, returned)
    if count == 1 and any(each is not None for each in parts):
        # One output that is missing leaves the others their values.
        parts = [math.nan if each is None else each for each in parts]
    pairs = zip(extern.output_groups, parts, strict=True)
    return np.hstack([_shaped(extern, output, _numbers(part), count) for output, part in pairs])


def _parts(extern: Extern, returned: Any) -> Sequence[Any]:
    """What the function gave for each output as it was declared."""
    names = [each.name for each in extern.output_groups]
    if isinstance(returned, Mapping) and all(each in returned for each in names):
        return [returned[each] for each in names]
    gave_up = returned is None or (isinstance(returned, float) and math.isnan(returned))
    if len(names) == 1 or gave_up:
        return [returned] * len(names)
    # An array of points by outputs could be square, and be read the wrong way round.
    is_row = isinstance(returned, np.ndarray) and returned.ndim == 1
    if (isinstance(returned, tuple | list) or is_row) and len(returned) == len(names):
        return list(returned)
    kind = "arrays" if extern.vectorised else "numbers"
    if any(each.is_vector for each in extern.output_groups):
        kind = f"outputs ({', '.join(each.label for each in extern.output_groups)})"
    raise RunError(
        f"`{extern.name}` must return a tuple of {len(names)} {kind}, but gave {_shown(returned)}"
    )


def _numbers(part: Any) -> Floats:
    values = np.asanyarray(part) if _is_array_like(part) else np.array(None)
    if values.dtype.kind == "c":
        values = np.where(values.imag == 0, values.real, np.nan)
    # A truth value is refused, since `True` for "fails" would count as safe.
    if values.dtype.kind not in "fiu":
        raise RunFailure(f"returned {_shown(part)}, which is not a number")
    return np.asarray(np.ma.filled(values.astype(float), np.nan))


def _shaped(extern: Extern, output: Group, values: Floats, count: int) -> Floats:
    """With a row for each point, and a column for each element."""
    length = len(output.places)
    if not output.is_vector:
        if values.size != count:
            raise RunError(
                f"`{extern.name}` must return one number for each point, but gave "
                f"{values.size:,} for {count:,}; several outputs are declared as in "
                "`-> (mm, MPa)`, and a vector as in `-> u[1..40]: mm`"
            )
    elif count == 1 and not values.ndim and np.isnan(values):
        return np.full((1, length), np.nan)
    elif values.squeeze().shape != tuple(each for each in (count, length) if each > 1):
        wanted = (count, length) if extern.vectorised else (length,)
        why = ", with a row for each point" if extern.vectorised else ""
        raise RunError(
            f"`{extern.name}` must return `{output.label}` as an array of shape {wanted}{why}, "
            f"but gave one of shape {values.shape}"
        )
    return values.reshape(count, length)


def _is_array_like(value: Any) -> bool:
    # NumPy would drop the unit of a pint quantity, whatever it is.
    if hasattr(value, "units") and hasattr(value, "magnitude"):
        return False
    try:
        np.shape(value)
    except (ValueError, TypeError):
        return False
    return True


def _shown(value: Any) -> str:
    return " ".join(repr(value).split())[:80]
