"""What a command is asked to work on: its flags, over the options of a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xda.cli import config, flags
from xda.io import collect_observations
from xda.io.opening import open_background
from xda.io.request import expected_by
from xda.methods.default import or_default
from xda.methods.families import AnalysisMethod, analysis_method
from xda.state.space import StateSpace

_READING = ("rename", "units", "missing", "dayfirst", "decimal", "encoding", "reject")
_KNOWN = ("method", *flags.METHOD_OPTIONS, *_READING, "role", "periodic")


@dataclass(frozen=True)
class Job:
    backgrounds: Sequence[Path]
    obs: Sequence[Path]
    settings: Mapping[str, Any]  # those that were given, as a file of options holds them
    config: Path | None
    explain: bool

    @classmethod
    def of(cls, backgrounds: Sequence[Path], given: dict[str, Any]) -> Job:
        """`given` are the values of `flags.with_job_flags`."""
        obs, path, reading = given.pop("obs"), given.pop("config"), flags.pop_reading(given)
        explain = reading.pop("explain")
        named = {"method": given.pop("method"), **flags.pop_roles(given), **reading}
        named = {key: each for key, each in named.items() if each not in (None, (), {})}
        filed = config.load(path, _KNOWN, flags.METHOD_OPTIONS) if path else {}
        named |= {key: filed[key] | named[key] for key in _by_column(filed) & named.keys()}
        return cls(backgrounds, obs, filed | named | flags.parsed_options(given), path, explain)

    @property
    def options(self) -> dict[str, Any]:
        return {key: each for key, each in self.settings.items() if key in flags.METHOD_OPTIONS}

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords of `read_observations`."""
        own = {key: each for key, each in self.settings.items() if key in _READING}
        return own | {"explain": self.explain}

    @property
    def other_inputs(self) -> list[Path]:
        return [*self.settings.get("ensemble", ()), *filter(None, [self.config])]

    @property
    def inputs(self) -> list[Path]:
        return [*self.backgrounds, *self.obs, *self.other_inputs]

    def background(self) -> xr.Dataset:
        roles, periodic = self.settings.get("role", {}), self.settings.get("periodic")
        return open_background(self.backgrounds, roles, periodic)

    def method(self, dataset: xr.Dataset) -> AnalysisMethod:
        options = flags.with_static_opened(self.options)
        return analysis_method(or_default(self.settings.get("method"), dataset, options), options)

    def table(self, background: StateSpace, method: AnalysisMethod) -> xr.Dataset:
        expected = expected_by(background, (), method._table_columns)
        return collect_observations(list(self.obs), expected, **self.reading)


def _by_column(settings: Mapping[str, Any]) -> set[str]:
    """The settings that a flag adds an entry to. It replaces any other whole."""
    return settings.keys() & {"rename", "units", "reject", "role"}
