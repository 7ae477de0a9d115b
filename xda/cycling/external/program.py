"""`xda.Program`: what a user states about a model that is an executable."""

import glob
import math
import os
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xda import lengths
from xda.errors import XdaError
from xda.options import check_choice, check_count

type Name = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Program:
    """A model for `cycle` that is a separate program, with its own restart files.

    Each forecast runs in a fresh copy of the member's folder, so that folder never changes.

    Parameters
    ----------
    command : list of str
        The program and its arguments; no shell reads them. They may hold ``{start}``, ``{end}``,
        ``{length}`` (in seconds, if times are dates), ``{cycle}``, ``{member}`` (both from 0) and
        ``{folder}`` (the member's own), with a format as in ``{start:%Y%m%d}``.
    members : str or list of path
        The members' folders, or a pattern for them such as ``"members/*"``.
    restart : str or list of str
        The files in a member's folder that the model starts from. A name may hold ``{time}``.
    output : str or list of str, optional
        What the model calls each of those when it writes it, if that is another name. It may hold
        ``{time}`` and ``*``.
    variables : list of str, optional
        The variables that are observed or analysed. With `read`, all that it gives by default.
    grid : path, optional
        A NetCDF file with the coordinates and masks that the restart files lack.
    roles : mapping, optional
        The keywords of ``ds.xda.assign_roles``, as in ``{"lat": "gphit", "mask": "tmask"}``.
    read, write : callable, optional
        ``read(*paths)`` gives one member's Dataset from its restart files, and
        ``write(state, *paths)`` puts such a Dataset's values into copies of them.
    templates : list of str
        Text files in a member's folder, such as a namelist, that hold the command's placeholders.
    timeout : str or float, optional
        The time limit of one run, as in ``"20 min"``. A bare number is in seconds.
    retries : int
        How often a failed run is tried again.
    on_failure : {"stop", "replace"}
        Whether a member that still fails stops the run, or goes on from the others' mean.
    jobs : int, optional
        How many members run at once. By default one for each core, or all on a cluster.
    scheduler : str or distributed.Client, optional
        The dask cluster whose workers run the members. They must see the same files.

    Examples
    --------
    >>> import xda
    >>> model = xda.Program(
    ...     command=["./model.exe", "--until", "{end:%Y%m%d}"],
    ...     members="members/*",
    ...     restart="restart.nc",
    ...     variables=["temp", "salt"],
    ... )
    >>> model.retries
    1
    """

    command: Sequence[Name]
    members: Name | Sequence[Name]
    restart: str | Sequence[str]
    output: str | Sequence[str] | None = None
    variables: str | Sequence[str] | None = None
    grid: Name | None = None
    roles: Mapping[str, Any] | None = None
    read: Callable[..., xr.Dataset] | None = None
    write: Callable[..., object] | None = None
    templates: str | Sequence[str] = ()
    timeout: lengths.Duration | None = None
    retries: int = 1
    on_failure: str = "stop"
    jobs: int | None = None
    scheduler: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.command, str | os.PathLike) or not texts(self.command, "command"):
            raise XdaError(
                'command must be a list of the program and its arguments, as in ["mpirun", "-n", '
                f'"4", "./model.exe"], since no shell reads it; got {self.command!r}.'
            )
        texts(self.members, "members")
        texts(self.grid, "grid")
        self._check_files()
        self._check_functions()
        self._limit()
        check_count(self.retries, "retries", least=0)
        check_count(1 if self.jobs is None else self.jobs, "jobs")
        check_choice(self.on_failure, "on_failure", ("stop", "replace"))
        if not isinstance(self.roles, Mapping | None):
            raise XdaError(f"roles must map roles to names, such as lat; got {self.roles!r}.")
        if not (isinstance(self.scheduler, str | None) or hasattr(self.scheduler, "submit")):
            raise XdaError(f"scheduler must be an address or a Client; got {self.scheduler!r}.")

    def _check_files(self) -> None:
        for option in ("restart", "output", "templates"):
            for name in texts(getattr(self, option), option):
                if not name or Path(name).is_absolute() or ".." in Path(name).parts:
                    raise XdaError(f"{option} must lie within a member's folder; got {name!r}.")
        restarts = texts(self.restart, "restart")
        if not restarts or len(set(restarts)) < len(restarts):
            raise XdaError("restart must name one file or more, each once.")
        if self.output is not None and len(texts(self.output, "output")) != len(restarts):
            raise XdaError("output must name one file for each of restart, in the same order.")

    def _check_functions(self) -> None:
        given = [each for each in (self.read, self.write) if each is not None]
        if len(given) == 1 or not all(map(callable, given)):
            raise XdaError("read and write must be functions. Give both, or neither for NetCDF.")
        if not texts(self.variables, "variables") and not given:
            raise XdaError(
                "variables must name those of the restart files that are observed or analysed, "
                'as in ["temp", "salt"].'
            )

    def _limit(self) -> float:
        """In seconds."""
        if self.timeout is None:
            return math.inf
        has_unit = bool(lengths.split(self.timeout, "timeout", '"20 min"')[1])
        return lengths.duration(self.timeout, "timeout", has_unit)

    def _folders(self) -> list[Path]:
        names = texts(self.members, "members")
        if isinstance(self.members, str | os.PathLike) and not Path(self.members).is_dir():
            names = sorted(filter(os.path.isdir, glob.glob(names[0])), key=_by_numbers)
        if missing := [name for name in names if not os.path.isdir(name)] or [""] * (not names):
            raise XdaError(
                f"members names {missing[0] or self.members!r}, but there is no such folder."
            )
        folders = [Path(os.path.abspath(name)) for name in names]
        if len({each.resolve() for each in folders}) < len(folders):
            raise XdaError("members names a folder twice. Give each member its own.")
        return folders

    def _executable(self, name: str, folder: Path) -> str:
        """A relative path counts from the member's folder if it lies in there, else from here."""
        is_own = ".." not in Path(name).parts and (folder / name).is_file()
        found = shutil.which(folder / name if is_own and os.sep in name else name)
        if found is not None:
            return name if is_own and os.sep in name else os.path.abspath(found)
        if self.scheduler is not None and not is_own and not os.path.dirname(name):
            return name  # the workers have a PATH of their own
        cure = f"Write ./{name}." if is_own and os.sep not in name else "Check its path and mode."
        raise XdaError(f"command starts with {name!r}, which is no program that can run. {cure}")


def texts(given: Any, option: str) -> list[str]:
    several = given if isinstance(given, list | tuple) else [] if given is None else [given]
    if not all(isinstance(each, str | os.PathLike) for each in several):
        raise XdaError(f"{option} must be text, in quotes, or a list of such; got {given!r}.")
    return [os.fspath(each) for each in several]


def _by_numbers(name: str) -> list[tuple[str, int]]:
    """So that member 2 comes before member 10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", name)]
