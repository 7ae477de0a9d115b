"""Letters of the compass: directions such as NW, and hemispheres in a column of their own."""

import re
from dataclasses import replace

import numpy as np

from xda.arrays import Floats
from xda.io.names import key
from xda.io.request import Request
from xda.io.table import Table
from xda.state.angles import full_turn

_POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
_DEGREES = {point: str(22.5 * place) for place, point in enumerate(_POINTS.split())}
_NO_DIRECTION = dict.fromkeys(("CALM", "C", "VRB", "VAR", "VARIABLE"), "")
_HEMISPHERES = {
    "lat": (re.compile(r"(lat(itude)?)?n/?s|lat(itude)?(hem\w*|dir\w*|ref)"), "S"),
    "lon": (re.compile(r"(long?(itude)?)?e/?w|long?(itude)?(hem\w*|dir\w*|ref)"), "W"),
}


def with_compass_points(table: Table, request: Request) -> Table:
    """With degrees for the English points of the compass, in columns that are directions."""
    columns = dict(table.columns)
    for name, column in table.columns.items():
        if column.values.dtype.kind not in "OU" or name in request.expected.riding:
            continue
        attrs = {**column.attrs, "units": "degree"}
        if full_turn(name, attrs) is None or key(name).startswith(("lat", "lon")):
            continue
        codes, texts = column.distinct()
        words = [text.strip().upper() for text in texts]
        # Other languages share letters with English, and their O may be east or west.
        is_foreign = any(re.fullmatch("[NS]*O[NS]?O?", word) for word in words)
        if is_foreign or _DEGREES.keys().isdisjoint(words):
            continue
        known = _DEGREES | _NO_DIRECTION
        cells = np.array([known.get(*each) for each in zip(words, texts, strict=True)], object)
        columns[name] = replace(
            column, values=cells[codes].reshape(column.values.shape), attrs=attrs
        )
    return replace(table, columns=columns)


def in_hemisphere(degrees: Floats, role: str, table: Table) -> Floats:
    """A latitude or a longitude, negative where a column such as "N/S" says so."""
    form, negative = _HEMISPHERES[role]
    for name, column in table.columns.items():
        if column.values.dtype.kind in "OU" and form.fullmatch(key(name)):
            codes, texts = column.distinct()
            turned = np.array([text.strip().upper()[:1] == negative for text in texts], bool)
            degrees = np.where(turned[codes], -np.abs(degrees), degrees)
    return degrees
