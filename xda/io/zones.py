"""Time zones as cells, headers and titles spell them."""

import re

# Hours ahead of UTC. Only abbreviations that mean one thing: CST, IST and BST do not.
HOURS = {"z": 0, "utc": 0, "ut": 0, "gmt": 0, "wet": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
HOURS |= {"eet": 2, "eest": 3, "msk": 3, "hkt": 8, "sgt": 8, "awst": 8, "jst": 9, "kst": 9}
HOURS |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "mst": -7}
HOURS |= {"mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10}

ZONE = (
    rf"(?P<zone>{'|'.join(HOURS)})? ?"
    r"(?:(?P<sign>[-+])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?(?: utc)?"
)
_AREAS = "Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US"
_DOUBTFUL = "cst|cdt|bst|ist|ast|adt|lst|ldt|lt|ortszeit|lokalzeit"
# "timeUTC" and "LocalTime" have no gap, but "latest" and "locality" name no zone.
_MENTION = re.compile(
    rf"(?:{_AREAS})/[A-Z][\w/+-]+|(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z])|(?<=time)|(?<=date))(?i:"
    r"(?:utc|gmt) ?[-+−] ?\d\d?(?::?\d\d)?(?![\d.])|local(?:[ _](?:standard|daylight|solar))?"
    rf"|{'|'.join(each for each in HOURS if each not in ('z', 'wet'))}|{_DOUBTFUL})(?![a-z])"
)


def zone_offset(text: str) -> int | None:
    """Microseconds ahead of UTC for a zone such as "CET" or "UTC+05:30"."""
    found = re.fullmatch(ZONE, re.sub(r"(?<=[-+]) ", "", text.replace("−", "-")).strip().lower())
    if found is None:
        return None
    minutes = 60 * int(found["zone_hour"] or 0) + int(found["zone_minute"] or 0)
    minutes = 60 * HOURS.get(found["zone"], 0) + (-minutes if found["sign"] == "-" else minutes)
    return minutes * 60_000_000


def mentioned_zone(text: str) -> str:
    """The most definite zone in some words, as in "local time (UTC+2)", or ""."""
    mentions = _MENTION.findall(text)
    definite = [each for each in mentions if "/" in each or zone_offset(each)]
    return str(next(iter(definite + mentions), ""))


def without_zone(text: str) -> str:
    return _MENTION.sub("", text).strip(" _,.-")
