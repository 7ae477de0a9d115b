"""DART's observation sequences as unformatted Fortran records, in either byte order.

They hold what the text form does, without its labels. So the kind of location is told from the size
of its record, and the end of an observation from the sizes of the records that follow.
"""

import struct

import numpy as np

from xda.arrays import Floats, Integers
from xda.io.dart import Header, Sequence, sequence_table, wanted_copies
from xda.io.table import Table

_LINKS = 12  # the bytes of three integers


def is_binary_dart(start: bytes) -> bool:
    return start[4:16] == b"obs_sequence" and b"\0" in start[:4]


def read_binary_dart(data: bytes, label: str) -> Table:
    return sequence_table(lambda: _read(_Records(data)), label)


class _Records:
    """Each has its length before and after it."""

    def __init__(self, data: bytes) -> None:
        self.data, self.place = data, 0
        self.order = "<" if data[0] else ">"

    def length_at(self, place: int) -> int:
        word = self.data[place : place + 4]
        return (
            int.from_bytes(word, "little" if self.order == "<" else "big") if len(word) == 4 else -1
        )

    def next(self) -> bytes:
        length = self.length_at(self.place)
        start, self.place = self.place + 4, self.place + length + 8
        if length < 0 or self.length_at(start + length) != length:
            raise ValueError(f"the record at byte {start - 4:,} is not whole")
        return self.data[start : start + length]

    def integers(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{count}i", self.next())

    def numbers_at(self, places: Integers, kind: str) -> Floats:
        dtype = np.dtype(self.order + kind)
        cells = np.frombuffer(self.data, np.uint8)[places[:, None] + np.arange(dtype.itemsize)]
        with np.errstate(invalid="ignore"):
            return np.asarray(cells.view(dtype).ravel(), np.float64)


def _read(records: _Records) -> Sequence:
    header = _read_header(records)
    copies = len(header.copies) + len(header.qualities)
    # DART may be built in single precision, and a sequence ends with an error variance.
    real = records.length_at(len(records.data) - 4) if header.count_of_records else 8
    if real not in (4, 8):
        raise ValueError("its last record is not whole")
    starts, location, size = _find_observations(records, header.count_of_records, copies, real)
    first, time = starts.T
    kind = f"f{real}"
    geometry, reals, coded = _geometry(size, real)
    place = [records.numbers_at(first + location + each * real, kind) for each in range(reals)]
    place += [records.numbers_at(first + location + reals * real, "i4")] * coded
    if geometry == "loc2s" and ((np.array(place) >= 0) & (np.array(place) <= 1)).all():
        raise ValueError("its locations could be on the unit square or on the sphere")
    return Sequence(
        header,
        {
            each: records.numbers_at(first + each * (real + 8), kind)
            for each in wanted_copies(header)
        },
        geometry,
        np.stack(place + [np.full(len(first), np.nan)] * (4 - len(place)), axis=1),
        records.numbers_at(first + location + size + 8, "i4"),
        records.numbers_at(time, "i4"),
        records.numbers_at(time + 4, "i4"),
        records.numbers_at(time + 16, kind),
    )


def _read_header(records: _Records) -> Header:
    records.next()
    records.next()  # "obs_type_definitions"
    table = [records.next() for _ in range(records.integers(1)[0])]
    kinds = {struct.unpack_from(f"{records.order}i", each)[0]: _text(each[4:]) for each in table}
    copies, qualities, count, _ = records.integers(4)
    labels = [[_text(records.next()) for _ in range(each)] for each in (copies, qualities)]
    records.next()  # the first and the last in time
    return Header(kinds, labels[0], labels[1], count)


def _text(record: bytes) -> str:
    return " ".join(record.replace(b"\0", b" ").decode("latin-1").split())


def _find_observations(
    records: _Records, count: int, copies: int, real: int
) -> tuple[Integers, int, int]:
    """Where each one's values and time lie; the offset of its location, and the size of that."""
    values = copies * (real + 8)
    location = values + _LINKS + 8
    size = records.length_at(records.place + location) if count else 3 * real + 4

    def starts_here() -> bool:
        steps = (values, location, location + size + 8)
        lengths = [records.length_at(records.place + each) for each in steps]
        return lengths == [_LINKS, size, 4] and (
            not copies or records.length_at(records.place) == real
        )

    places: list[tuple[int, int]] = []
    while records.place < len(records.data) and starts_here():
        first = records.place + 4
        records.place += location + size + 8 + 12
        # Some kinds add records of their own before the time and the variance.
        lengths = [len(records.next()), len(records.next())]
        while lengths[-2:] != [8, real] or not (
            records.place == len(records.data) or starts_here()
        ):
            lengths.append(len(records.next()))
        places.append((first, records.place - real - 20))
    if len(places) != count:
        raise ValueError(f"{len(places)} of {count} observations are there")
    return np.array(places, dtype=np.int64).reshape(-1, 2), location, size


def _geometry(size: int, real: int) -> tuple[str, int, bool]:
    """The name of the location, its real numbers, and whether a kind of vertical follows them."""
    # In single precision some have the same size, and the later, commoner ones count.
    forms = [
        ("loc1c", 1, True),
        ("loc1d", 1, False),
        ("loc2s", 2, False),
        ("loc3Dxyz", 3, False),
        ("loc3d", 3, True),
    ]
    by_size = {form[1] * real + 4 * form[2]: form for form in forms}
    if size not in by_size:
        raise ValueError(f"locations of {size} bytes are not supported")
    return by_size[size]
