"""One view of every kind of result: a tree, its saved file, or a table of observations."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Booleans, Floats
from xda.errors import XdaError, listing, suggestion
from xda.methods.base import Method, option_names, registered
from xda.pipeline.results import FORMAT_VERSION
from xda.state.catalogue import text

type ResultLike = xr.DataTree | xr.Dataset | str | os.PathLike[str]

_NEEDED = ("value", "background", "analysis")
_RECORDS = ("xda_format_version", "xda_method", "xda_options")
_CURE = (
    "Give what ds.xda.assimilate returns, or the file that xda analyze --diagnostics RESULT.nc "
    "saves."
)


@dataclass(frozen=True, eq=False)
class Result:
    """The table is in memory; fields are read only when they are drawn."""

    table: xr.Dataset
    members: Mapping[str, Floats]  # "background" and "analysis" (obs, member), if saved
    tree: xr.DataTree

    def column(self, name: str) -> Floats:
        """NaN where the result has no such column."""
        if name not in self.table.variables:
            return np.full(self.table.sizes["obs"], np.nan)
        return np.asarray(self.table.variables[name].values, dtype=np.float64)

    def misfit(self, stage: str) -> Floats:
        """Observed minus "background" or "analysis"."""
        return self.column("value") - self.column(stage)

    @cached_property
    def expected(self) -> Floats:
        """The standard deviation that the stated errors give each innovation."""
        expected = np.hypot(self.column("error"), self.column("background_spread"))
        return np.where(expected > 0, expected, np.nan)

    @cached_property
    def variable(self) -> "pd.Categorical[Any]":
        """Each row's variable, with the names in order of appearance."""
        stated = self.table.variables.get("variable")
        names = np.full(self.table.sizes["obs"], "value") if stated is None else stated.values
        codes, found = pd.factorize(names, use_na_sentinel=False)
        return pd.Categorical.from_codes(codes, pd.Index([str(each) for each in found]))

    @cached_property
    def used(self) -> Booleans:
        """The rows that are scored."""
        known = np.isfinite(self.misfit("background"))
        if self.is_withheld:
            known &= np.isfinite(self.column("analysis"))
        return known & (self.column("used") != 0)  # type: ignore[no-any-return]

    @cached_property
    def names(self) -> list[str]:
        """The variables of which some observation was used."""
        return [self.variable.categories[i] for i in np.unique(self.variable.codes[self.used])]

    def rows(self, name: str) -> Booleans:
        return self.used & np.asarray(self.variable == name)

    def chosen(self, name: str | None) -> str:
        """An observed variable: by default that with the most observations."""
        if not self.names:
            raise XdaError("No observation was used, so there is nothing to draw. See `status`.")
        if name is None:
            return max(self.names, key=lambda each: int(self.rows(each).sum()))
        if name not in self.names:
            raise XdaError(f"No observation of {name!r} was used. {suggestion(name, self.names)}")
        return name

    def units(self, name: str) -> str:
        fields = self.tree["analysis"].variables if "analysis" in self.tree.children else {}
        if name in fields and (stated := text(fields[name].attrs, "units")):
            return stated
        if "units" not in self.table.variables:
            return ""
        spellings = pd.unique(self.table.variables["units"].values[self.rows(name)])
        return spellings[0] if len(spellings) == 1 and isinstance(spellings[0], str) else ""

    @cached_property
    def options(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.tree.attrs.get("xda_options", "{}")))
        except (TypeError, ValueError) as error:
            raise XdaError(
                "The attribute xda_options is damaged. Run the analysis again."
            ) from error

    @cached_property
    def estimated(self) -> dict[str, Any]:
        """The options that xda chose. An attribute holds a mapping as JSON."""
        attrs = {str(key): each for key, each in self.tree.attrs.items()}
        found = {key[4:]: attrs[key] for key in attrs if key[:4] == "xda_" and key not in _RECORDS}
        for option, value in found.items():
            if isinstance(value, str) and value.startswith("{"):
                with suppress(ValueError):
                    found[option] = json.loads(value)
        return found

    @property
    def is_withheld(self) -> bool:
        """Whether each `analysis` was made without its observation, as in cross-validation."""
        return "fold" in self.table.variables and "xda_method" in self.table.attrs

    @property
    def is_cycled(self) -> bool:
        return "cycle" in self.table.variables and "forecast" in self.tree.children

    @property
    def method(self) -> type[Method] | None:
        """Its class, unless it is one that this session has not registered."""
        kinds = [each for each in registered() if each.name == self.tree.attrs.get("xda_method")]
        alike = (each for each in kinds if set(option_names(each)) >= self.options.keys())
        return next(alike, next(iter(kinds), None))

    @property
    def is_ensemble(self) -> bool:
        """Whether the method takes its background error from members."""
        kinds = {kind.name: kind for kind in registered("analyze")}
        if (kind := kinds.get(str(self.tree.attrs.get("xda_method")))) is not None:
            return "inflation" in option_names(kind)
        if self.options:
            return "inflation" in self.options
        return bool(np.isfinite(self.column("analysis_spread")).any())

    @cached_property
    def members_carry_covariance(self) -> bool:
        """Not so for a static or hybrid covariance, nor across the times of a cycled run."""
        if not self.members or not self.is_ensemble or "forecast" in self.tree.children:
            return False
        rows = np.flatnonzero(self.used)[:1000]
        spread = self.members["background"][rows].std(axis=1, ddof=1)
        return np.allclose(spread, self.column("background_spread")[rows], rtol=1e-4, atol=0)


@contextmanager
def opened(source: ResultLike | Result) -> Iterator[Result]:
    """A file stays open inside the block only."""
    if isinstance(source, Result):
        yield source
    elif isinstance(source, str | os.PathLike):
        with _open_tree(Path(source)) as tree:
            if "xda_format_version" not in tree.attrs:
                raise XdaError(
                    f"{str(source)!r} has no attribute xda_format_version, so it is not a whole "
                    f"result of xda. {_CURE}"
                )
            yield _from_tree(tree)
    elif isinstance(source, xr.Dataset):
        yield _from_groups(source, None, xr.DataTree(xr.Dataset(attrs=source.attrs)))
    elif isinstance(source, xr.DataTree):
        yield _from_tree(source)
    else:
        raise XdaError(f"A {type(source).__name__} is not a result. {_CURE}")


def _open_tree(path: Path) -> xr.DataTree:
    if not path.exists():
        raise XdaError(f"There is no file {str(path)!r}. Check the path.")
    try:
        if path.is_dir():
            return xr.open_datatree(path, engine="zarr", consolidated=False)
        return xr.open_datatree(path, engine="netcdf4")
    except (OSError, ValueError, KeyError, RuntimeError, ImportError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise XdaError(f"{str(path)!r} cannot be opened ({cause}). {_CURE}") from error


def _from_tree(tree: xr.DataTree) -> Result:
    _check_version(tree.root.attrs.get("xda_format_version", FORMAT_VERSION))
    group = tree.children.get("observations", tree)
    members = group.children.get("members")
    saved = None if members is None else members.to_dataset(inherit=False)
    return _from_groups(group.to_dataset(), saved, tree.root if group is tree else tree)


def _check_version(version: object) -> None:
    if not isinstance(version, int | np.integer) or not 1 <= version <= FORMAT_VERSION:
        raise XdaError(
            f"The result has xda_format_version {version}, but this xda reads up to "
            f"{FORMAT_VERSION}. Upgrade xda, or run the analysis again with this one."
        )


def _from_groups(table: xr.Dataset, members: xr.Dataset | None, tree: xr.DataTree) -> Result:
    columns = {key: each for key, each in table.variables.items() if each.dims == ("obs",)}
    if lacking := [name for name in _NEEDED if name not in columns]:
        raise XdaError(f"The result has no {listing(lacking)} on the dimension 'obs'. {_CURE}")
    stages = () if members is None else ("background", "analysis")
    # Loaded together, so that a lazy analysis runs once.
    wide = {(stage,): members.variables[stage] for stage in stages if members is not None}
    loaded = xr.Dataset({**columns, **wide}, attrs=table.attrs).compute()
    arrays = {key[0]: np.asarray(loaded.variables[key].values, np.float64) for key in wide}
    return Result(loaded.drop_vars(list(wide)), arrays, tree)
