"""Observations in files that are named by date, of which a cycle reads only its own."""

import datetime
import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xda.arrays import Array, Floats
from xda.cycling.placeholders import PLACEHOLDER
from xda.errors import XdaError, listing
from xda.state.times import Times

_DIGITS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3, "H": 2, "M": 2, "S": 2}
_NUMBER = r"-?\d+(?:\.\d+)?"


def is_dated(obs: object) -> bool:
    sources = obs if isinstance(obs, list | tuple) else [obs]
    return any(
        isinstance(each, str | os.PathLike) and re.search(r"\{time[:}]", str(each))
        for each in sources
    )


class DatedFiles:
    """The files that exist when a run starts. Each pattern is a series of its own."""

    def __init__(self, obs: Any, origin: Array) -> None:
        patterns = obs if isinstance(obs, list | tuple) else [obs]
        if not all(map(is_dated, patterns)):
            raise XdaError("Either all sources of observations are patterns with {time}, or none.")
        self._series = [_series(os.fspath(each), origin) for each in patterns]
        if empty := [
            name for name, (_, own) in zip(patterns, self._series, strict=True) if not own
        ]:
            raise XdaError(f"No file of observations matches {listing(empty)}. Check the pattern.")

    @property
    def latest(self) -> float:
        """The last date in a name, since the origin."""
        return float(max(dates[-1] for dates, _ in self._series))

    @property
    def first(self) -> float:
        """The first date in a name that is not before the origin."""
        later = np.concatenate([dates[dates >= 0] for dates, _ in self._series])
        return float(later.min()) if len(later) else 0.0

    def around(self, start: float, end: float) -> list[Path]:
        """Those dated within, and the next on each side: a name may tell any part of a period."""
        found = []
        for dates, paths in self._series:
            first = dates[dates <= start].max(initial=-np.inf)
            last = dates[dates > end].min(initial=np.inf)
            found += [paths[each] for each in np.flatnonzero((dates >= first) & (dates <= last))]
        return list(dict.fromkeys(found))


def _series(pattern: str, origin: Array) -> tuple[Floats, list[Path]]:
    pattern = os.path.normpath(pattern)
    clock, (wildcards, form, codes) = Times("time", None, 1, origin), _parsed(pattern)
    if clock.has_dates == ("" in codes):
        example = "{time:%Y%m%d}" if clock.has_dates else "{time} or {time:04d}"
        raise XdaError(f"{pattern!r} does not suit the initial time. Write it with {example}.")
    found = []
    for name in glob.glob(wildcards):
        if match := re.fullmatch(form, name):
            time = _time(dict(zip(codes, match.groups(), strict=True)), origin[0], name)
            found.append((float(clock.since_start(np.array([time]))[0]), Path(name).absolute()))
    found.sort()
    return np.array([date for date, _ in found]), [path for _, path in found]


def _parsed(pattern: str) -> tuple[str, str, Sequence[str]]:
    """For glob; as a regular expression; and the code of each group, empty for a number."""
    wildcards, form, codes, end = "", "", [], 0
    for match in [*PLACEHOLDER.finditer(pattern), None]:
        parts = pattern[end : match.start() if match else None].split("*")
        wildcards += "*".join(map(glob.escape, parts))
        form += ".*?".join(map(re.escape, parts))
        if match is None:
            break
        end, spec = match.end(), match[3] or ""
        if match[2] != "time" or set(re.findall("%(.?)", spec)) - _DIGITS.keys():
            raise XdaError(
                f"{pattern!r} has {match[0]}. A pattern takes {{time}} alone, with any of "
                f"{', '.join('%' + code for code in _DIGITS)}."
            )
        wildcards += re.sub("%.", "*", glob.escape(spec)) if "%" in spec else "*"
        codes += re.findall("%(.)", spec) or [""]
        for code, text in re.findall("%(.)|(.)", spec) if "%" in spec else ():
            form += rf"(\d{{{_DIGITS[code]}}})" if code else re.escape(text)
        form += "" if "%" in spec else f"({_NUMBER})"
    if "" not in codes and not {"Y", "y"} & {*codes}:
        raise XdaError(f"{pattern!r} has no year. Add %Y.")
    return re.sub(r"\*+", "*", wildcards), form, codes


def _time(fields: dict[str, str], origin: Any, name: str) -> Any:
    if "" in fields:
        return float(fields[""])
    own = {code: int(text) for code, text in fields.items()}
    year = own["Y"] if "Y" in own else datetime.datetime.strptime(fields["y"], "%y").year
    like = origin if hasattr(origin, "calendar") else datetime.datetime.min
    try:
        day = like.replace(year=year, month=own.get("m", 1), day=own.get("d", 1))
    except ValueError as error:
        raise XdaError(f"The name {name!r} holds no date. Check the pattern's order.") from error
    time = day.replace(hour=0, minute=0, second=0, microsecond=0) + datetime.timedelta(
        own.get("j", 1) - 1, 3600 * own.get("H", 0) + 60 * own.get("M", 0) + own.get("S", 0)
    )
    return time if like is origin else np.datetime64(time, "us")
