"""Which values their provider calls bad: by CF flags, by words, or by a valid range."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xda.arrays import Array, Booleans, Floats
from xda.errors import listing
from xda.io.companions import ancillaries, companions, is_ancillary
from xda.io.names import POSITION, key, words_of
from xda.io.request import Request
from xda.io.roles import Roles
from xda.io.table import BAD_FLAGS, DESCRIPTIVE, Column, Table
from xda.numerals import MISSING_TEXT

_ENDINGS = "qc flag flags qcflag qcflags qf qa quality qualityflag qualitycode qualitycontrol flagw"
_NAMED_AFTER = (
    *("{}" + each for each in (*_ENDINGS.split(), "qcagg", "status", "qartodsummaryflag")),
    *("qc{}", "flag{}", "qartod{}primaryflag"),
)
_OF_ALL = (
    *_ENDINGS.split(),
    *("qualityflags", "qualitylevel", "positionqc", "qflag", "isvalid", "validity"),
)

_FLAG_WORDS = frozenset({"flag", "flags", "qc", "qa", "quality", "qual"})
# With these alone beside them, they name a flag of all variables.
_GENERAL_WORDS = _FLAG_WORDS | {"data", "status", "control", "overall", "validation", "retrieval"}

_BAD = re.compile(
    r"(?<!\bnot )(?<!\bno )\b(bad|fail(s|ed|ure)?|reject(ed)?|erroneous|invalid|questionable"
    r"|unusable|not recommended)\b|^(no data|not (good|valid|usable)|do not use)$"
)
# Not bad for every use: a cloudy sky spoils a sea surface temperature, but not an irradiance.
_DOUBTED = re.compile(
    r"(?<!\bnot )(?<!\bno )\b(suspect|suspicious|doubtful|dubious|poor|cloudy?|contaminated"
    r"|error|out of range|\w+fail|cld\w*)\b(?! free)"
)
_GOOD = re.compile(
    r"\b(good|not bad|ok|pass(ed)?|valid|accept(ed|able)|approved|provisional|best)\b"
)


def rejected(
    name: str, value: Floats, shared: list[str], table: Table, roles: Roles, request: Request
) -> Array:
    """For each row of the column `name`, or a plain False if nothing speaks of its quality."""
    verdicts = _outside_valid_range(table.columns[name], value)
    if own := roles.columns.get("rejected"):
        verdicts.append(_truths(table.columns[own].values))
    present = ~np.isnan(value)
    for flag in dict.fromkeys([*_own_flags(name, table), *shared]):
        describes = DESCRIPTIVE in table.columns[flag].attrs and request.rejects(flag) is None
        if flag in roles.observed or describes:
            continue
        verdict, doubt = _verdict(flag, present, table, request)
        if verdict is not None:
            verdicts.append(verdict)
            request.account.column(flag, "a flag")
            if count := (verdict & present).sum():
                request.account.column(flag, f"rejects {count:,} of {name!r}")
        if doubt and not own:
            request.account.column(flag, "a flag")
            request.account.column(flag, doubt)
            request.account.warn_once(
                f"The flag {flag!r} of {table.label} {doubt}, and the values are kept. Say what "
                f"marks a bad one, as in read_observations(..., reject={{{flag!r}: [...]}}), with "
                "an empty list if nothing does."
            )
    return np.logical_or.reduce(verdicts) if verdicts else np.array(False)


def shared_flags(table: Table, roles: Roles, request: Request) -> list[str]:
    """The flags of the place and the time, and those that are no column's in particular."""
    flags = [flag for name in request.reject for flag in table.by_key.get(key(name), ())]
    if flags:
        owned = {flag for name in table.columns for flag in _own_flags(name, table)}
        flags = [flag for flag in flags if flag not in owned]
    if "rejected" in roles.columns:  # the others have been read before
        return flags
    placing = (roles.columns[role] for role in (*POSITION, "time") if role in roles.columns)
    flags += [flag for name in placing for flag in _own_flags(name, table)]
    general = [flag for each in _OF_ALL for flag in table.by_key.get(each, ())[:3]]
    general += [each for each in table.by_key.get("valid", ()) if _is_boolean(each, table)]
    general += [e for e in table.by_key.get("status", ()) if _is_status_flag(e, table, request)]
    flags += [flag for flag in general if not is_ancillary(flag, table)]
    for flag in _unowned_flags(table, roles):
        if _GENERAL_WORDS.issuperset(words_of(flag)):
            flags.append(flag)
        elif flag not in flags and flag not in request.expected.riding:
            _warn_if_it_matters(flag, table, request)
    return flags


def _unowned_flags(table: Table, roles: Roles) -> list[str]:
    """Columns that are called flags, but whose names start with that of no other column."""
    taken = {*roles.observed, *roles.columns.values()}
    flags = [
        name
        for name, column in table.columns.items()
        if name not in taken and DESCRIPTIVE not in column.attrs
        if _FLAG_WORDS.intersection(words_of(name[:300]))
        if not any(key(name)[:end] in table.by_key for end in range(2, len(key(name)[:300])))
    ]
    owned = {flag for name in table.columns for flag in _own_flags(name, table)} if flags else ()
    return [flag for flag in flags if flag not in owned]


def _warn_if_it_matters(flag: str, table: Table, request: Request) -> None:
    every = np.ones(table.columns[flag].values.size, dtype=bool)
    verdict, doubt = _verdict(flag, every, table, request)
    if doubt or (verdict is not None and verdict.any()):
        request.account.warn_once(
            f"The flag {flag!r} of {table.label} {doubt or 'marks bad values'}, but is named after "
            "no variable, and the values are kept. To apply it to all, give read_observations(..., "
            f"reject={{{flag!r}: [...]}}), with an empty list if nothing is bad."
        )


def _is_status_flag(name: str, table: Table, request: Request) -> bool:
    """Whether a column "status" holds codes or words on quality, and not "active" or "closed"."""
    if name in request.expected.riding or "used" in table.columns:  # as xda's own results have
        return False
    column = table.columns[name]
    words = [_plain(text.strip()) for text in Column(pd.unique(column.values.ravel())).texts()]
    are_codes = all(len(word) <= 2 or isinstance(_code(word), int) for word in words)
    return are_codes or any(_BAD.search(word) or _DOUBTED.search(word) for word in words)


def _is_boolean(name: str, table: Table) -> bool:
    return table.columns[name].values.dtype.kind == "b"


def _own_flags(name: str, table: Table) -> list[str]:
    listed = [each for each in ancillaries(name, table) if _is_flag(each, table.columns[each])]
    coded = [
        each
        for each in companions(name, ["{}attributes"], table)
        if BAD_FLAGS in table.columns[each].attrs
    ]
    return listed + companions(name, _NAMED_AFTER, table) + coded


def _is_flag(name: str, column: Column) -> bool:
    described = "flag_meanings" in column.attrs or "_flag" in column.attribute("standard_name")
    return described or re.search("qc|flag|quality", name, re.I) is not None


def _verdict(
    flag: str, present: Booleans, table: Table, request: Request
) -> tuple[Booleans | None, str]:
    """The bad rows, as far as the flag is understood, and what remains in doubt."""
    column = table.columns[flag]
    if column.all_text:
        codes, texts = column.distinct()
    else:
        codes, found = pd.factorize(column.values, use_na_sentinel=False)
        texts = list(Column(np.asarray(found)).texts())
    texts = [text.strip() for text in texts]
    used = np.bincount(codes[present], minlength=len(texts)) > 0
    stated = _stated_meanings(column, texts)
    meanings = stated or [[_plain(text)] for text in texts]
    if (marks := request.rejects(flag)) is not None:
        chosen = [_is_chosen(*each, marks) for each in zip(texts, meanings, strict=True)]
        return np.array(chosen, dtype=bool)[codes], ""
    if pattern := column.attribute(BAD_FLAGS):
        matching = [bool(re.fullmatch(pattern, text)) for text in texts]
        return np.array(matching, dtype=bool)[codes], ""
    bad = np.array([any(map(_BAD.search, each)) for each in meanings], dtype=bool)
    kept = np.flatnonzero(used & ~bad)
    words = {word for place in kept for word in meanings[place]}
    doubted = set(filter(_DOUBTED.search, words))
    scheme = _plain(column.attribute("flag_meanings"))
    names_only_good = _GOOD.search(scheme) and not _BAD.search(scheme)
    if stated and names_only_good and "flag_masks" not in column.attrs:
        doubted |= {word for word in words if not _GOOD.search(word)}
    doubt = f"says {listing(sorted(doubted))}" if doubted else ""
    if stated:
        return bad[codes], doubt
    unknown = {texts[place][:40] for place in kept if not _GOOD.search(meanings[place][0])}
    if not doubt and used.sum() > 1 and (unknown := unknown - MISSING_TEXT):
        doubt = f"holds {listing(sorted(unknown), most=8)}, of unknown meaning"
    return (bad[codes] if bad.any() else None), doubt


def _stated_meanings(column: Column, texts: list[str]) -> list[list[str]]:
    """What each text means by `flag_values`, `flag_masks` or both (CF section 3.5)."""
    words = [_plain(word) for word in _items(column.attribute("flag_meanings"))]
    grades = _items(column.attrs.get("flag_assessments", ()))  # ARM's, one for each meaning
    if len(grades) == len(words):
        words = [f"{word} {grade.lower()}" for word, grade in zip(words, grades, strict=True)]
    values, masks = (_items(column.attrs.get(each, ())) for each in ("flag_values", "flag_masks"))
    if not words or len(words) != len(masks or values) or (values and len(values) != len(words)):
        return []
    if not masks:
        by_value = dict(zip(map(_code, values), words, strict=True))
        return [[by_value[code]] if (code := _code(text)) in by_value else [] for text in texts]
    wanted = [_code(each) for each in values or [""] * len(words)]
    rules = list(zip(map(_code, masks), wanted, words, strict=True))
    return [
        [word for mask, value, word in rules if _has_bits(_code(text), mask, value)]
        for text in texts
    ]


def _has_bits(code: int | str, mask: int | str, value: int | str) -> bool:
    if isinstance(code, str) or isinstance(mask, str):
        return False
    return code & mask == value & mask if isinstance(value, int) else bool(code & mask)


def _items(attribute: object) -> list[str]:
    """Files write lists as arrays, or as text with spaces or commas."""
    texts = Column(np.ravel(np.asarray(attribute))).texts()
    return [item for text in texts for item in re.findall(r"[^\s,]+", text)]


def _code(text: str) -> int | str:
    found = re.fullmatch(r"([-+]?\d{1,20})(?:\.0*|[bBsS])?", text)
    return int(found[1]) if found else text


def _plain(meaning: str) -> str:
    return re.sub(r"[_-]|(?<=[a-z])(?=[A-Z])", " ", meaning).lower()


def _is_chosen(text: str, meanings: list[str], marks: Sequence[object]) -> bool:
    return any(_code(str(mark)) == _code(text) or _plain(str(mark)) in meanings for mark in marks)


def _outside_valid_range(column: Column, value: Floats) -> list[Array]:
    limits = column.attrs.get("valid_range", ())
    if np.shape(limits) != (2,) or np.asarray(limits).dtype.kind != "f":
        return []
    outside = (value < limits[0]) | (value > limits[1])
    return [outside] if outside.any() else []


def _truths(values: Array) -> Array:
    if values.dtype.kind in "bfiu":
        return np.asarray(np.nan_to_num(values) != 0)
    codes, texts = Column(values).distinct()
    true = [key(text) in ("true", "yes", "y", "t", "1") for text in texts]
    return np.array(true, dtype=bool)[codes]
