"""Tell a row of units, as people put below a header, from a row of data."""

from __future__ import annotations

import re
from collections.abc import Sequence

from graphpde.io.cells import MISSING, is_numeric
from graphpde.io.tables.dialect import HeaderTest, Row, find_start, names_numbers, numeric_columns

_DASH = re.compile(r"[(\[]?[-–—−/. ]*[)\]]?")
_NO_UNIT = re.compile(
    r"[(\[]?(units?|einheit(en)?|id|no|nr|name|label|text|str(ing)?|int(eger)?|node|none)[.:)\]]?",
    re.I,
)
_SYMBOL = (
    r"(?:[kcdmµμunhM]?(?:m|g|l|L|s|Pa|bar|mol|Wh?|VA?|Hz|Ω)|[hdtK%‰°1]|°[CF]|(?i:"
    r"in(?:ch(?:es)?)?|ft|feet|yd|mi(?:les?)?|(?:kilo|centi|milli)?met(?:er|re)s?|lit(?:er|re)s?|"
    r"sec(?:onds?)?|min(?:utes?)?|hrs?|hours?|days?|years?|deg(?:rees?)?|rad|ohms?|psi|gal|gpm|"
    r"lps|cfs|mgd|mph|ppm|ppb|masl|pu|eur|usd|veh))(?:\^?-?[1-4]|[²³])?"
)
_UNIT = re.compile(
    rf"(?:in )?{_SYMBOL}(?: ?[/*· ] ?{_SYMBOL}){{0,3}}|[(\[](?:1/)?[^\d,()\[\]][^,()\[\]]*[)\]]|"
    r"(?i:[ymdhs]{1,4}(?:[-:./ ][ymdhs]{1,4}){1,5})"
)
_LONGEST = 30  # characters in a unit


def find_units(rows: Sequence[Row], is_header: HeaderTest) -> int | None:
    """Return the index of a row of units that stands just below the header, if there is one."""
    for place in range(1, min(len(rows) - 1, 20)):
        above, row, below = rows[place - 1], rows[place], rows[place + 1 :]
        if any(len(cell) > _LONGEST or is_numeric(cell) for cell in row):
            continue
        if not _holds_units(row, below):
            continue
        is_named = is_header(above) or (
            names_numbers(above, numeric_columns(below))
            and not is_header(row)
            and sum(map(bool, above)) >= max(2, sum(map(bool, row)))
        )
        if is_named and find_start([*rows[:place], *below], is_header) == place - 1:
            return place
    return None


def _holds_units(row: Row, below: Sequence[Row]) -> bool:
    """Return whether a row has units above numbers, and nothing that the rows below use."""
    if all(map(_DASH.fullmatch, row)):
        return True
    is_aligned = len(row) == len(below[0])  # white space between cells hides the empty ones
    cells = row if is_aligned else " ".join(row).split()
    filled = [i for i, cell in enumerate(cells) if not _is_blank(cell)]
    unknown = {i for i in filled if not _UNIT.fullmatch(cells[i])}
    if not filled:
        return False
    numeric = set(numeric_columns(below))
    dashes = sum(bool(cell and _DASH.fullmatch(cell)) for cell in cells)
    if is_aligned and numeric.intersection(filled) - unknown and (filled[0] >= 2 or dashes >= 2):
        return True  # regardless of what the row holds in its other columns
    used = {cell for other in below for cell in other}
    if any(cell in used for cell in cells if cell not in MISSING and not _DASH.fullmatch(cell)):
        return False
    if unknown and not (is_aligned and filled[0] >= 2 and unknown <= numeric):
        return False
    return bool(numeric.intersection(filled) if is_aligned else numeric)


def _is_blank(cell: str) -> bool:
    """Return whether a cell says that its column has no unit."""
    return cell in MISSING or bool(_DASH.fullmatch(cell) or _NO_UNIT.fullmatch(cell))
