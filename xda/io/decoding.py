"""From a file's bytes to what they hold: without compression, and as UTF-8 if it is text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib

from xda.errors import XdaError, listing, warn
from xda.io.workbook import is_workbook

# UTF-32 comes first, because its mark starts like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decompressed(data: bytes, label: str) -> bytes:
    try:
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        if re.match(rb"BZh\d1AY&SY", data):
            return bz2.decompress(data)
        if data.startswith(b"\xfd7zXZ"):
            return lzma.decompress(data)
        if data.startswith(b"PK\x03\x04") and not is_workbook(data):
            return _only_member(data, label)
    except XdaError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise XdaError(
            f"{label} is a compressed file or a workbook that is damaged or cut short ({error}). "
            "Fetch it again."
        ) from None
    return data


def _only_member(data: bytes, label: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
        if len(names) != 1:
            raise XdaError(f"{label} is an archive of {listing(names)}. Unpack it, and pass one.")
        return archive.read(names[0])


def as_utf8(data: bytes, encoding: str | None, label: str) -> bytes:
    encoding = _marked_encoding(data) or encoding
    if encoding is None and data[:4096].rstrip(b"\0").count(b"\0") > 4:
        raise XdaError(
            f"{label} is neither text nor NetCDF, nor another format that xda reads. Open it "
            "with a library for its format, and pass the DataFrame or Dataset."
        )
    if encoding is None and not _is_utf8(data):
        data = _from_legacy(data, label)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise XdaError(
                f"Cannot read {label} as {encoding!r} ({error}). Give its `encoding`, such as "
                "'cp1252', or save it as UTF-8."
            ) from None
    # pandas would end a cell at a zero byte, and read "12\\05" as 12.
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b" ")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for pattern, encoding in ((rb"([^\0]\0){8}", "utf-16-le"), (rb"(\0[^\0]){8}", "utf-16-be")):
        if re.match(pattern, data):
            return encoding
    return "utf-8" if data.startswith(codecs.BOM_UTF8) else None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _from_legacy(data: bytes, label: str) -> bytes:
    """Numbers read the same in all code pages, but names do not."""
    sample = b"\n".join([line for line in data.splitlines() if not line.isascii()][:500])
    encoding = _guess(sample)
    if re.search(rb"[^\x00-\x7f\xa0\xb0\xb1\xb5]", sample):  # these signs are the same in most
        warn(
            f"{label} is not valid UTF-8 and is read as {encoding}. If its names look wrong, give "
            "its `encoding` to read_observations."
        )
    return data.decode(encoding, errors="replace").encode()


def _guess(sample: bytes) -> str:
    text = sample.decode(errors="replace")
    if 2 * text.count("\ufffd") < len(re.findall(r"[^\x00-\x7f]", text)):
        return "utf-8"  # with a stray byte
    # Lone accented letters give a detector too little to go on, and are mostly Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le"]).best()
    return best.encoding if best else "latin-1"
