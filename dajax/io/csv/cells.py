"""Numbers, angles and dates as people write them. Other cells resolve an ambiguous one."""

import math
import re
from collections.abc import Sequence

from dajax.astro.time.gregorian import MONTHS
from dajax.io.csv.columns import DEGREE, HOUR
from dajax.io.source import Line, fold, quoted, tidy

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_PLAIN = re.compile(r"-?\d{1,30}\.?\d*", re.ASCII)
# In a number such as 1,234 the mark may be a decimal mark or may group the thousands.
_EITHER_WAY = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_YEAR_LAST = re.compile(r"(\d\d?)([-./ ])(\d\d?|[a-z]{3,9})\2(\d{4})(?![\d.])(.*)", re.IGNORECASE)
_SEXAGESIMAL = re.compile(
    r"([-+\u2212]?) ?(\d{1,3})(?: ?([:hdo°]) ?| +)(\d\d?(?:[.,]\d+)?)"
    r"(?:[:m'\u2032 ]+(\d\d?(?:[.,]\d*)?))?[ms'\u2032\" ]*",
    re.ASCII,
)


def decimal_mark(cells: Sequence[Line], delimiter: str) -> str:
    """Detect the decimal mark. 1,234 and 1.234 are ambiguous, so other cells must show it."""
    evidence: dict[str, Line] = {}
    doubtful = None
    for cell in cells:
        marks = re.findall("[.,]", cell.text)
        if marks and _EITHER_WAY.fullmatch(cell.text):
            doubtful = cell if marks == [","] else doubtful
        elif len(marks) > 1 and len(set(marks)) == 1:  # a repeated mark groups thousands
            evidence.setdefault("," if marks[0] == "." else ".", cell)
        elif marks:
            evidence.setdefault(marks[-1], cell)
    if len(evidence) == 2:
        one, other = evidence.values()
        raise other.error(
            f"{quoted(other.text)} and {quoted(one.text)} on line {one.number} have different "
            "decimal marks; use one throughout"
        )
    # Semicolons between the cells are the convention where the comma is the decimal mark.
    if doubtful and not evidence and delimiter != ";":
        raise doubtful.error(
            f"{quoted(doubtful.text)} may have a decimal comma or a thousands comma; "
            "write it with a decimal point"
        )
    return next(iter(evidence), "," if doubtful else ".")


def to_value(cell: Line, mark: str, column: str) -> float:
    """Convert a cell to its number, or to NaN if it is empty."""
    if mark == "." and _PLAIN.fullmatch(cell.text):
        return float(cell.text)
    if fold(cell.text) in MISSING:
        return math.nan
    return cell.real(digits(cell, mark), quoted(column))


def digits(cell: Line, mark: str) -> str:
    """Rewrite a cell's number with a decimal point and without grouped thousands."""
    text = tidy(cell.text)
    group = "[ ',]" if mark == "." else "[ '.]"
    if re.fullmatch(rf"[-+\u2212]?\d{{1,3}}({group}\d{{3}})+([{mark}]\d*)?", text):
        text = re.sub(group, "", text)
    elif mark == "," and "." in text:
        raise cell.error(f"{quoted(cell.text)} has a point, and other numbers a decimal comma")
    return text.replace(mark, ".")


def sexagesimal(cell: Line, unit: float) -> float | None:
    """Read an angle written as 10:30:15.2, 10 30 15.2, 10h30m15.2s or -5°40'10.5".

    Args:
        cell: The text of the angle.
        unit: The unit of its first field, in radians, unless an h or a degree sign says otherwise.

    Returns:
        The angle in radians, or None if the cell is not in one of these forms.
    """
    parts = None if _PLAIN.fullmatch(cell.text) else _SEXAGESIMAL.fullmatch(fold(cell.text))
    if not parts:
        return None
    sign, whole, mark, *fields = parts.groups()
    minutes, seconds = (float((text or "0").replace(",", ".")) for text in fields)
    unit = HOUR if mark == "h" else unit if mark in (":", None) else DEGREE
    if unit not in (HOUR, DEGREE):
        raise cell.error(f"{quoted(cell.text)} is sexagesimal, which its column's unit is not")
    if max(minutes, seconds) > 60 or (fields[1] and not minutes.is_integer()):
        raise cell.error(f"{quoted(cell.text)} has minutes or seconds out of range")
    if unit == HOUR and int(whole) > 24:
        raise cell.error(f"{quoted(cell.text)} is over 24 hours; if it is degrees, name it ra_deg")
    # The sign belongs to the whole angle, also where the degrees are 0.
    return (1 if sign in ("", "+") else -1) * unit * (int(whole) + minutes / 60 + seconds / 3600)


def to_iso(cells: Sequence[Line]) -> list[str]:
    """Rewrite dates that have the year last in ISO order. Any other text is left as it is."""
    texts = [tidy(cell.text) for cell in cells]
    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    unclear = [
        (cell, int(match[1]), int(match[3]))
        for cell, match in zip(cells, matches, strict=True)
        if match and match[3].isdigit() and match[2] != "."
    ]
    # A number above 12 must be the day. The order is known if that occurs in just one position.
    month_first = any(second > 12 for _, _, second in unclear)
    differing = [cell for cell, first, second in unclear if first != second]
    if differing and month_first == any(first > 12 for _, first, _ in unclear):
        raise differing[0].error(
            f"{quoted(differing[0].text)} may have the day or the month first; "
            "write dates as 2016-02-13"
        )
    for index, match in enumerate(matches):
        if match:
            day, separator, month, year, clock = match.groups()
            if month[:3].lower() in MONTHS:
                month = MONTHS.index(month[:3].lower()) + 1
            elif month_first and separator != ".":
                day, month = month, day
            texts[index] = f"{year}-{month}-{day}{clock}"
    return texts
