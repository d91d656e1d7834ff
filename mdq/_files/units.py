"""Tell a row of units from the row of names above it."""

import re

from mdq._files.dialect import is_figure, is_missing, is_number, is_title, warn_two_rows

# No column would be named so: [m], (kg), <dbl>, a dash or nothing, %, °C.
_SIGN = re.compile(r"[\[(<{].*[\])>}]|[-–—]*|[%‰$€£]|°.?")
_SYMBOL = re.compile(
    r"1|[kMGcdmµμun]?(m|g|s|l|L|K|N|J|W|V|A|M|Pa|Hz|eV|mol|pc|yr|bar|rad|Wh)|[hdCFT]|ft|in"
)
_WORD = re.compile(
    r"(kilo|centi|milli|micro)?(met(er|re)|gram|second|lit(er|re)|volt|watt|joule|newton)s?"
    r"|(sec|min|minute|hr|hour|day|week|month|year|deg|degree|radian|unit|count|dollar|lb|mile)s?"
    r"|deg_?[cf]|kelvin|celsius|percent|pct|ppm|ppb|db|mmhg|mph|ha|mag|dex|usd|eur|gbp|a\.?u\.?|na"
    r"|none|unitless|dimensionless|(float|int)\d*|double|numeric|real|integer",
    re.I,
)


def find_units(rows: list[list[str]], path: str, delimiter: str) -> int | None:
    """The index of a row of units between the names and the data, if there is one."""
    for at in range(1, len(rows) - 1):
        names, units, data = rows[at - 1 : at + 2]
        if any(map(is_number, data)) and not any(map(is_number, names)):
            fits = len(set(names)) == len(names) == max(len(units), len(data))
            # Where spaces part the cells, any title of the right length looks like names.
            if fits and _are_units(names, units, data, path, is_title(names) or delimiter == " "):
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
    known = [unit for unit in units if _SIGN.fullmatch(unit) or _is_unit(unit)]
    if len(known) < len(units):
        if prose or "1" in units or 2 * len(known) < len(units):
            return False
    elif len(set(units)) < len(units) or not all(unit.isalnum() for unit in units):
        return True
    elif len(units) == 1 and (" " in names[0] or not _SYMBOL.fullmatch(units[0])):
        return False  # a title, and a name such as year
    elif is_title(names) and len(units) > 1 and all(len(unit) == 1 for unit in units):
        if len(units) == 2:  # `find_header` warns of more
            warn_two_rows(path, units, "used")
        return False  # m and s are as likely to be names
    warn_two_rows(path, units, "taken for units")
    return True


def _is_unit(cell: str) -> bool:
    """Whether a cell is a unit such as kg, years or m/s^2."""
    parts = [re.sub(r"(?<=\D)\^?[-⁻]?[\d¹²³]$", "", p) for p in re.split(r" ?[/·*] ?| ", cell)]
    numbered = re.fullmatch(r"[A-Za-z]\d", cell) and cell not in ("m2", "m3")  # s1 is a name
    return bool(_WORD.fullmatch(cell)) or (
        not numbered and all(_SYMBOL.fullmatch(p) or _WORD.fullmatch(p) for p in parts)
    )
