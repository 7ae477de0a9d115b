"""Numbers as people type them, and the marks that stand for none."""

import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np

from xda.arrays import Array, Booleans

_MARKS = (
    "NA N/A n.a. NaN -NaN NaT <NA> null None nil missing M MM - -- --- ---- – — . ? * ** *** / // "
    "/// //// ///// #N/A #NA #VALUE! #DIV/0! #REF! #NUM! #NAME? #NULL! #NV #WERT!"
)
MISSING_TEXT = frozenset(
    ["", *_MARKS.split(), *_MARKS.lower().split(), *_MARKS.upper().split(), "Null", "Missing"]
)
_MISSING_NUMBERS = [-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -888888]
_FILL_VALUES = [-32767, -32768, -2147483647, -2147483648, -9.99e8]
_FILL_VALUES += [sign * size for sign in (1, -1) for size in (1e20, 1e30, 1e34, 1e35, 1e36)]
_GRAMMARS = {
    mark: re.compile(
        rf"[-+]?(?=\{mark}?\d)(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d*)"
        rf"(?:\{mark}\d*)?(?:[ed][-+]?\d+)?",
        re.I | re.A,
    )
    for mark, group in (".,", ",.")
}


def is_mark(values: Array) -> Booleans:
    """Where a number is one of the usual marks for a missing value, such as −9999 or 1e20."""
    found: Booleans = (values <= -999) | (values > 1e19)
    if found.any():
        # Compared in single precision, in which many files hold their marks.
        marks = np.array(_MISSING_NUMBERS + _FILL_VALUES, dtype=np.float32)
        capped = np.clip(values[found].astype(np.float64), -1e37, 1e37).astype(np.float32)
        found[found] = np.isin(capped, marks) | (np.abs(capped) > 9.9e36)
    return found


def looks_like_number(text: str) -> bool:
    return bool(decimal_marks(text))


def decimal_marks(text: str) -> str:
    """The decimal marks with which this text is a number."""
    text = tidied(text)
    return "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text))


def column_reader(
    texts: Iterable[str], decimal: str | None = None, usual: str = "."
) -> Callable[[str], float | None]:
    """A reader for one column. It gives None for what is no number, or could be two.

    What "1,234" or "1.234" means is settled by `decimal`, or else by the column's clear cells.
    Failing both, only the `usual` decimal mark is trusted.
    """
    evidence = {decimal_marks(text) for text in texts} & {".", ","}
    settled = decimal or (evidence.pop() if len(evidence) == 1 else None)

    def read(text: str) -> float | None:
        point, comma = read_number(text, "."), read_number(text, ",")
        if point is None or comma is None or point == comma:
            return comma if point is None else point
        return {".": point, ",": comma}.get(settled or (usual if usual in text else ""))

    return read


def read_number(text: str, mark: str) -> float | None:
    """With this decimal mark, or None if the text is then no number."""
    text = tidied(text)
    if not _GRAMMARS[mark].fullmatch(text):
        return None
    digits = re.sub(rf"[^-+\d{mark}ed]", "", text.lower())
    return float(digits.replace(mark, ".").replace("d", "e"))


def tidied(text: str) -> str:
    """With plain digits, spaces and minus signs."""
    if not text.isascii():
        text = re.sub("[−–]", "-", unicodedata.normalize("NFKC", text))
    return text.strip()
