"""Work out a text table's delimiter, header, units and decimal mark from its first lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from statistics import mode

from mdq.kernels._warning import warn

_NUMBER = re.compile(
    r"[-+−]?(?:(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:e[-+−]?\d+)?|inf|infinity|nan)", re.I | re.A
)
MISSING = re.compile(r"(?i:NA|#?N/A|NULL|None|#[A-Z/0]+[!?])")
# Accountants' negative numbers, (1.5) and 1.5-, are refused; but a row of them is no title.
_ACCOUNTING = re.compile(r"\(\d*[.,]\d+\)|\d*[.,]\d+-")
_WHOLE = re.compile(r"[-+]?\d+")

# Under so many rows with fractions, a first row of whole numbers is not there by chance.
FEWEST_FRACTIONAL = 10

# No column would be named so: [m], (kg), <dbl>, a dash or nothing, %, °C.
_UNIT_SIGN = re.compile(r"[\[(<{].*[\])>}]|[-–—]*|[%‰$€£]|°.?")
_UNIT_SYMBOL = re.compile(
    r"1|[kMGcdmµμun]?(m|g|s|l|L|K|N|J|W|V|A|M|Pa|Hz|eV|mol|pc|yr|bar|rad|Wh)|[hdCFT]|ft|in"
)
_UNIT_WORD = re.compile(
    r"(kilo|centi|milli|micro)?(met(er|re)|gram|second|lit(er|re)|volt|watt|joule|newton)s?"
    r"|(sec|min|minute|hr|hour|day|week|month|year|deg|degree|radian|unit|count|dollar|lb|mile)s?"
    r"|deg_?[cf]|kelvin|celsius|percent|pct|ppm|ppb|db|mmhg|mph|ha|mag|dex|usd|eur|gbp|a\.?u\.?|na"
    r"|none|unitless|dimensionless|(float|int)\d*|double|numeric|real|integer",
    re.I,
)


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with a decimal point or a decimal comma."""
    return bool(_NUMBER.fullmatch(cell.strip()))


def with_point(number: str) -> str:
    """A number as Python spells it, with a decimal point and a plain minus."""
    return number.replace(",", ".").replace("−", "-")


def is_figure(cell: str) -> bool:
    """Whether a cell is meant as a number, even if it cannot be read as one."""
    return is_number(cell) or bool(_ACCOUNTING.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell is what R or a spreadsheet writes in place of a number."""
    return bool(MISSING.fullmatch(cell.strip()))


def is_gap(cell: str) -> bool:
    """Whether a cell is empty or missing."""
    return not cell or is_missing(cell)


def is_word(cell: str) -> bool:
    """Whether a cell begins with a letter, and is not inf or nan."""
    return cell[:1].isalpha() and not is_number(cell)


def with_nan(cells: Iterable[str]) -> list[str]:
    """Cells with nan for each that gives no result: a gap, a dash, or a word such as failed."""
    return ["nan" if is_gap(c.strip("-–— ")) or is_word(c) else c for c in cells]


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split lines into cells. A space as the delimiter stands for any run of blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    else:  # The csv module allows padding before a quoted cell, but not after it.
        padding = re.compile(rf'"(?<!"")[^\S\n{delimiter}]+(?=[{delimiter}]|$)')
        lines = (padding.sub('"', line) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def trim(cells: list[str]) -> list[str]:
    """Strip each cell, and drop the empty ones that spreadsheets leave at the end of a row."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_delimiter(lines: list[str], path: str, decimal: str | None) -> str:
    """The delimiter that leaves the most text in cells that are numbers."""
    body = [line.strip(" \n") for line in lines[len(lines) // 2 :]]

    def digits(delimiter: str) -> int:
        total = 0
        for line in body:
            try:
                total += sum(len(c.strip()) for c in next(split([line], delimiter)) if is_number(c))
            except csv.Error:
                continue
        return total

    candidates = [mark for mark in ";\t|" if any(mark in line for line in body)]
    # Where tabs part the cells, a space is inside one, as in 1 234.
    if any(" " in line for line in body) and not ("\t" in candidates and digits("\t")):
        candidates.append(" ")
    delimiter = max([",", *candidates], key=digits)
    return ";" if delimiter == "," and _is_one_column(lines, path, decimal) else delimiter


def _is_one_column(lines: list[str], path: str, decimal: str | None) -> bool:
    """Whether lines such as 1,5 are one number each, and not two."""
    lines = [line.strip() for line in lines]
    first = next((i for i, line in enumerate(lines) if is_number(line)), len(lines))
    body = lines[first:]
    if not any("," in line for line in body) or any("." in x or not is_number(x) for x in body):
        return False
    if decimal:
        return decimal == ","
    if first:
        return "," not in re.sub(r"\[.*?\]", "", lines[first - 1])  # z[1,2] is one name
    if any(re.search(r",0\d|^[-−]0,", line) for line in body):
        return True
    warn(
        f"{path}: lines such as {body[0]!r} were read as two whole numbers; "
        'say so with decimal=".", or pass decimal="," if each is one number'
    )
    return False


def _is_title(cells: list[str]) -> bool:
    """Whether a row reads more like a title, perhaps with commas in it, than like names."""
    return len(cells) == 1 or any(" " in cell for cell in cells)


def _warn_two_rows(path: str, lower: list[str], fate: str) -> None:
    """Say what was done with the lower of two rows that could each be the header."""
    warn(
        f"{path} seems to have two rows of names; the lower, {lower[0]!r}, …, was {fate}; "
        "remove the row that does not name the columns"
    )


def find_header(
    rows: list[list[str]], path: str, header: bool | None
) -> tuple[int, list[str] | None]:
    """The index of the first row of data, and the names above it if there are any."""
    body = [row for row in rows if any(map(is_number, row))]
    if not body and header:  # The table holds only labels.
        return 1, rows[0]
    if not body:
        raise ValueError(f"{path} has no rows of numbers in its first {len(rows)} line(s) of text")
    width = mode(map(len, reversed(body)))  # in a tie the later row wins, as titles come first
    start = _find_start(rows, width, max(sum(map(is_number, r)) for r in body if len(r) == width))
    if header is False:
        return start, None
    above = rows[start - 1] if start else []
    if len(above) >= width and (header or not any(map(is_number, above))):
        upper = rows[start - 2] if start > 1 else []
        plain = not _is_title(upper) and not any(map(is_number, upper))
        if len(upper) == len(above) and (len(above) > 2 or plain):
            _warn_two_rows(path, above, "used")
        return start, above
    if above and len(above) == width - 1 and _has_row_names(rows[start:]):
        return start, ["", *above]  # R's write.table gives the row names no heading
    if header or _is_numbered(rows[start:], path):
        return start + 1, rows[start]
    if len(above) >= width:
        return start - 1, None
    if len(above) > 1:
        raise ValueError(
            f"{path}: the header that begins {above[0]!r} has {len(above)} names, but the rows "
            f"have {width} cells; name every column, or pass header=False to skip that line"
        )
    return start, None


def _find_start(rows: list[list[str]], width: int, numbers: int) -> int:
    """The first row of data, given how many cells and numbers a whole row has."""
    counts = [sum(is_figure(cell) or is_missing(cell) for cell in row) for row in rows]
    whole = next(i for i, row in enumerate(rows) if len(row) >= width and counts[i] >= numbers)
    above = rows[whole - 1] if whole else []
    if (
        len(above) >= width - 1
        and not all(map(is_missing, above))
        and not any(map(is_figure, above))
    ):
        return whole
    # Below a full row of names, rows that lack their last cells are no titles.
    named = [i for i in range(whole) if not any(map(is_figure, rows[i])) and counts[i] < numbers]
    if named and len(rows[named[-1]]) >= width > 2:
        return named[-1] + 1
    # A damaged first row must be an error, and not pass for a title.
    for i, row in enumerate(rows[:whole]):
        if (
            counts[i] == len(row)
            or is_number(row[0])
            or (len(row) >= width and 2 * counts[i] >= numbers)
        ):
            return i
    return whole


def _has_row_names(rows: list[list[str]]) -> bool:
    labels = [row[0] for row in rows]
    distinct = len(set(labels)) == len(labels)
    return distinct and all(label.isdigit() or not is_number(label) for label in labels)


def _is_numbered(rows: list[list[str]], path: str) -> bool:
    """Whether the first row numbers the columns: 0, 1, 2, … as in pandas, or 2019, 2020, …."""
    indexed = rows[0][0] == ""
    names = rows[0][indexed:]
    if len(rows) < 2 or not names or not re.fullmatch(r"[0-9]{1,9}", names[0]):
        return False
    first = int(names[0])
    if names != [str(first + j) for j in range(len(names))]:
        return False
    if indexed and not first:
        return rows[1][0] != ""
    if any(all(map(_WHOLE.fullmatch, row)) for row in rows[1:]):
        return False
    enough = len(rows) > FEWEST_FRACTIONAL
    if first:  # A chain may start at 1, 2, 3; so these must be far above every value.
        below = (cell for row in rows[1:] for cell in row[indexed:] if is_number(cell))
        largest = max((abs(float(with_point(c))) for c in below), default=0)
        return enough and len(names) > 1 and first > max(10 * largest, 1000)
    if enough and len(names) > 2:
        return True
    warn(
        f"{path}: the first row counts 0, 1, … and was taken as a header; "
        "say so with header=True, or pass header=False if it is a draw"
    )
    return True


def find_units(rows: list[list[str]], path: str, delimiter: str) -> int | None:
    """The index of a row of units between the names and the data, if there is one."""
    for at in range(1, len(rows) - 1):
        names, units, data = rows[at - 1 : at + 2]
        if any(map(is_number, data)) and not any(map(is_number, names)):
            fits = len(set(names)) == len(names) == max(len(units), len(data))
            # Where spaces part the cells, any title of the right length looks like names.
            if fits and _are_units(names, units, data, path, _is_title(names) or delimiter == " "):
                return at
        if any(map(is_number, units)) and any(map(is_number, data)):
            break
    return None


def _are_units(names: list[str], units: list[str], data: list[str], path: str, prose: bool) -> bool:
    # A first row of data with gaps in it must stay, and be an error.
    words = [u for u, cell in zip(units, data, strict=False) if is_number(cell) and u != "1"]
    if any(map(is_figure, words)) or all(is_missing(u) or u in ("", "-") for u in words):
        return set(units) - {""} == {"-"}
    units = units + [""] * (len(names) - len(units))
    known = [unit for unit in units if _UNIT_SIGN.fullmatch(unit) or _is_unit(unit)]
    if len(known) < len(units):
        if prose or "1" in units or 2 * len(known) < len(units):
            return False
    elif len(set(units)) < len(units) or not all(unit.isalnum() for unit in units):
        return True
    elif len(units) == 1 and (" " in names[0] or not _UNIT_SYMBOL.fullmatch(units[0])):
        return False  # a title, and a name such as year
    elif _is_title(names) and len(units) > 1 and all(len(unit) == 1 for unit in units):
        if len(units) == 2:  # `find_header` warns of more
            _warn_two_rows(path, units, "used")
        return False  # m and s are as likely to be names
    _warn_two_rows(path, units, "taken for units")
    return True


def _is_unit(cell: str) -> bool:
    """Whether a cell is a unit such as kg, years or m/s^2."""
    parts = [re.sub(r"(?<=\D)\^?[-⁻]?[\d¹²³]$", "", p) for p in re.split(r" ?[/·*] ?| ", cell)]
    numbered = re.fullmatch(r"[A-Za-z]\d", cell) and cell not in ("m2", "m3")  # s1 is a name
    return bool(_UNIT_WORD.fullmatch(cell)) or (
        not numbered and all(_UNIT_SYMBOL.fullmatch(p) or _UNIT_WORD.fullmatch(p) for p in parts)
    )


def find_decimal(cells: Iterable[str], path: str, delimiter: str) -> str:
    """The decimal mark of the first cell in which it cannot be a mark of thousands."""
    doubtful = {}
    for cell in cells:
        mark = "," if "," in cell else "."
        if mark in cell and is_number(cell):
            if not re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell.strip()):
                return mark
            doubtful.setdefault(mark, cell.strip())
    usual, unusual = ",." if delimiter == ";" else ".,"
    if unusual in doubtful:
        raise ValueError(
            f"{path}: the {unusual!r} in {doubtful[unusual]!r} may mark decimals or thousands; "
            f'pass decimal="{unusual}" if decimals, or save the file without marks of thousands'
        )
    return usual
