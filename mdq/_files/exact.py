"""Give a column of cells the type that changes none of its values."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from mdq._files import dialect

_WHOLE = re.compile(r"0|-?[1-9]\d*", re.A)
# With no leading zeros, which mark a code such as 00877. Arrow's RE2 reads this pattern too.
NUMBER = r"(?i:[-+]?(((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]{1,3})?|inf|infinity|nan))"
_NUMBER = re.compile(NUMBER)


def typed(cells: Sequence[str], is_text: bool = False) -> np.ndarray:
    """Integers or floats with each gap masked, if they hold every cell; or else the strings."""
    gaps = list(map(dialect.is_gap, cells))
    filled = ["0" if gap else cell for cell, gap in zip(cells, gaps, strict=True)]
    if is_text or all(gaps):
        return np.array(cells, object)
    if all(map(_WHOLE.fullmatch, filled)):
        numbers = list(map(Decimal, filled))
        for kind in (np.int64, np.uint64):
            if np.iinfo(kind).min <= min(numbers) and max(numbers) <= np.iinfo(kind).max:
                return np.ma.array(list(map(int, numbers)), kind, mask=gaps)
    elif all(map(_fits_float, filled)):
        return np.ma.array(list(map(float, filled)), float, mask=gaps)
    return np.array(cells, object)


def _fits_float(cell: str) -> bool:
    """Whether a cell is a number whose every digit comes back from float64."""
    if not _NUMBER.fullmatch(cell) or re.fullmatch(r"\+\d{7,}", cell):  # a telephone number
        return False
    value, given = float(cell), Decimal(cell)
    if not math.isfinite(value):
        return not given.is_finite()
    digits = len(given.as_tuple().digits)
    return given == Decimal(repr(value)) or given == Decimal(f"{value:.{digits - 1}e}")
