"""Names for the array types used throughout."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

# Low and high ends, element by element. `low is high` marks points, and saves half the work.
Intervals: TypeAlias = tuple[Floats, Floats]
# The low and high end of one number.
Ends: TypeAlias = tuple[float, float]
