"""The rows of every module in this folder."""

import importlib
import pkgutil
from pathlib import Path

from benchmarks.accuracy.setups import Row, score


def all_rows() -> dict[str, Row]:
    names = (each.name for each in pkgutil.iter_modules([str(Path(__file__).parent)]))
    modules = (importlib.import_module(f"{__package__}.{name}") for name in names if name[0] != "_")
    return {row.name: row for module in modules for row in getattr(module, "ROWS", ())}


def score_by_name(name: str, seed: int, cycles: int) -> float:
    """For other processes, to which a row's functions cannot be sent."""
    return score(all_rows()[name], seed, cycles)
