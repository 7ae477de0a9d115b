"""An analysis from files to files."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import xarray as xr

from xda.errors import XdaError
from xda.io.collect import collect_observations
from xda.io.drafts import replacing
from xda.io.opening import is_netcdf, open_file
from xda.io.request import expected_by
from xda.io.saving import check_outputs, member_paths, overwrite_copy
from xda.methods.families import AnalysisMethod
from xda.pipeline import results
from xda.pipeline.analysis import analyze
from xda.pipeline.execution import Progress, compute, scheduler
from xda.pipeline.lazy_files import writing
from xda.pipeline.plan import Plan
from xda.state.copies import restate
from xda.state.space import StateSpace, recognise


@dataclass(frozen=True)
class Paths:
    backgrounds: Sequence[Path]
    observations: Sequence[Path]
    output: str  # a file, a folder, or a pattern with {member}
    diagnostics: Path | None = None
    others: Sequence[Path] = ()  # further inputs, which must not be overwritten either

    def outputs(self, members: int) -> list[Path]:
        by_member = member_paths(self.output, self.backgrounds, members)
        return [*(by_member or [Path(self.output)]), *filter(None, [self.diagnostics])]


@dataclass(frozen=True)
class Summary:
    observations: xr.Dataset
    estimated: Mapping[str, Any]
    written: Sequence[Path]
    source: xr.Dataset | None  # the observations as they were read, if there are diagnostics


def analyze_files(
    dataset: xr.Dataset,
    paths: Paths,
    reading: Mapping[str, Any],
    method: AnalysisMethod,
    tune: Callable[[Plan], Plan],
    address: str | None,
    progress: Progress,
) -> Summary:
    """`dataset` is the opened background, and `reading` holds the options for the observations."""
    background = recognise(dataset)
    if paths.diagnostics is not None:
        results.check_tree_names(dataset)
    by_member = member_paths(paths.output, paths.backgrounds, background.members)
    outputs = paths.outputs(background.members)
    check_outputs(outputs, [*paths.backgrounds, *paths.observations, *paths.others])
    if by_member and "{member" not in paths.output and Path(paths.output).parent.is_dir():
        Path(paths.output).mkdir(exist_ok=True)
    table = collect_observations(
        list(paths.observations), expected_by(background, (), method._table_columns), **reading
    )
    with replacing(outputs) as drafts, scheduler(address) as client:
        run = analyze(background, table, method, tune=tune, diagnosed=paths.diagnostics is not None)
        analysis = results.analysis_state(run).assign_attrs(
            results.record(run.plan.method, run.plan.estimated)
        )
        whole = drafts[0].with_name("all.nc") if by_member else drafts[0]
        saved: dict[Path, xr.Dataset | xr.DataTree] = {whole: analysis}
        if paths.diagnostics is None:
            observations = results.analysis_observations(run)
        else:
            saved[drafts[-1]] = tree = results.analysis_tree(run)
            observations = tree["observations"].to_dataset()
        updated, estimated = [layout.name for layout in run.plan.targets], run.plan.estimated
        source = table if paths.diagnostics else None
        del run, table  # both may be large, and the graph has what it needs
        observations = _save(saved, observations, client, progress)
        if by_member:
            with scheduler(None):
                _split(background, updated, whole, paths.backgrounds, drafts[: len(by_member)])
    return Summary(observations, estimated, outputs, source)


def _save(
    saved: Mapping[Path, xr.Dataset | xr.DataTree],
    table: xr.Dataset,
    client: Any,
    progress: Progress,
) -> xr.Dataset:
    """Write the files and compute the table, all from one graph."""
    lazy = {name: each.data for name, each in table.variables.items() if each.chunks}
    with ExitStack() as files:
        opened = [
            files.enter_context(writing(each, path, client is not None))
            for path, each in saved.items()
        ]
        computed = compute([*lazy.values(), *chain(*opened)], client, progress)
    return restate(table, dict(zip(lazy, computed, strict=False)))


def _split(
    background: StateSpace,
    updated: list[Hashable],
    whole: Path,
    inputs: Sequence[Path],
    drafts: Sequence[Path],
) -> None:
    """Going through one file lets each member's be written whole, one variable at a time."""
    member, members = background.member, background.members
    if members % len(drafts):
        raise XdaError("The inputs hold different numbers of members. Write to one file instead.")
    share = members // len(drafts)
    with open_file(whole) as analysis:
        for number, draft in enumerate(drafts):
            own = slice(number * share, (number + 1) * share) if share > 1 else number
            part = analysis if member is None else analysis.isel({member: own})
            if len(inputs) == len(drafts) and is_netcdf(inputs[number]) and draft.suffix != ".zarr":
                overwrite_copy(inputs[number], draft, _with_dimension(part, member, share), updated)
            else:
                _save({draft: part}, xr.Dataset(), None, lambda *_: None)


def _with_dimension(part: xr.Dataset, member: Any, share: int) -> xr.Dataset:
    """The input may have a member dimension of length one."""
    return part if member is None or share > 1 else part.expand_dims(member)
