"""The source of the first release, from the repository's history, to time beside today's."""

import io
import subprocess
import sys
import tarfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

from benchmarks.isolation import ROOT, Failure

RELEASE = "6736066"


@cache
def folder() -> Path:
    """It stays under `output`, and so do its compiled kernels."""
    target = ROOT / "output" / f"release-{RELEASE}"
    if not (target / "xda").is_dir():
        command = ["git", "archive", RELEASE, "xda"]
        found = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
        if found.returncode:
            raise Failure(f"needs a clone whose history has {RELEASE}")
        with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
            archive.extractall(target, filter="data")
    return target


def process(released: bool) -> ProcessPoolExecutor:
    """One that imports the release, or else today's xda."""
    source = str(folder() if released else ROOT)
    return ProcessPoolExecutor(1, get_context("spawn"), _import_from, (source,))


def _import_from(source: str) -> None:
    sys.path.insert(0, source)
    import xda

    assert Path(xda.__file__).is_relative_to(source), xda.__file__
