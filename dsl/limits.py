"""How large a model may be. Past one of these it is refused, quickly, as an ordinary error."""

# Characters in a model.
MAX_CHARACTERS = 2_000_000
# Names, numbers and symbols in a model, as written.
MAX_TOKENS = 500_000
# Characters in a name.
MAX_NAME_LENGTH = 200
# Brackets open at once.
MAX_BRACKETS = 200
# Operations inside one another, counted through the functions that they call.
MAX_DEPTH = 1_000
# Laws inside one another, as in `pbox(truncate(normal(...), ...))`.
MAX_LAW_DEPTH = 8
# Values in one range, such as `1..n`.
MAX_RANGE = 50_000
# Variables in a model, counting each element of a vector.
MAX_VARIABLES = 20_000
# Variables in one copula.
MAX_COPULA_SIZE = 2_000
# Numbers, names and operations in a model once its functions, ranges and vectors are written out.
MAX_EXPANSION = 500_000
# The size of the power of a unit, as in `mm^4`.
MAX_UNIT_POWER = 100
# Pieces into which shared parameters are cut, to show that one law exists at all their values.
MAX_PIECES = 256
# Bytes in one data file, and in all those that a model reads.
MAX_DATA_BYTES = 200_000_000
MAX_DATA_TOTAL = 2_000_000_000
# Rows in a data file, or values from Python.
MAX_DATA_ROWS = 5_000_000
# Characters in one row of a text file.
MAX_DATA_LINE = 1_000_000
# Bytes in a workbook once it is unpacked, and in each of its lists of sheets and styles.
MAX_WORKBOOK_BYTES = 500_000_000
MAX_WORKBOOK_PART = 50_000_000
# Cells of a sheet, empty ones included, up to its last row and its last column.
MAX_WORKBOOK_CELLS = 20_000_000
# Errors shown in one run.
MAX_ERRORS = 30
