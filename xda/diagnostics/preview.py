"""What an analysis would make of a table, found without analysing."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.errors import XdaWarning, printable
from xda.methods.families import AnalysisMethod
from xda.observations.quality import chosen_checks
from xda.observations.table import Observations, reasons
from xda.pipeline.analysis import read
from xda.pipeline.observing import inflate, observe
from xda.pipeline.plan import Plan, make_plan
from xda.pipeline.sections import screen
from xda.state.catalogue import text
from xda.state.space import StateSpace
from xda.tuning.sampling import provisional

_CAUSES = {
    "missing value": "the cell is blank, or holds a mark for no value",
    "invalid position": "the position is missing or impossible",
    "unknown variable": "the background has no variable of this name; see --rename",
    "rejected by provider": "a flag in the file marks them as bad; see --reject",
    "outside time": "they are too far from the background's times; see --window",
    "outside grid": "no cell of the grid holds them",
    "no vertical position": "the variable has levels, and they have no pressure, depth or height",
    "outside levels": "they lie above the top level or below the bottom one",
    "masked": "the background has no value there",
    "variable not updated": "--variables leaves this one out",
}


def preview(background: StateSpace, source: xr.Dataset, method: AnalysisMethod) -> str:
    """For each observed variable: what it meets, and which rows are used or dropped."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Dropped [\d,]+ of", XdaWarning)  # the text says so
        plan = make_plan(background, read(source, background, method), method)
        # Most checks compare with the errors, so they wait for what is to be estimated.
        waits = bool(plan.unknowns) or method._inflation.is_estimated
        table = _screened(provisional(plan) if waits else plan)
    lines = [each for name, _ in table.by_variable() for each in _lines(plan, table, source, name)]
    used = int(table.used.sum())
    lines.append(f"{used:,} of {len(table):,} observations will be used by {method.name}.")
    if waits and chosen_checks(method.qc):
        lines.append("The checks of --qc may drop more, once the options are estimated.")
    return "\n".join(map(printable, lines))


def _screened(plan: Plan) -> Observations:
    plan = replace(plan, advise=False)
    tasks = plan.tasks()
    verdicts, _ = screen(tasks, plan, observe(tasks, plan, inflate(plan)), None)
    return tasks.compute(verdicts)  # type: ignore[no-any-return]


def _lines(plan: Plan, table: Observations, source: xr.Dataset, name: str) -> Iterator[str]:
    rows, variables = table.rows_of(name), plan.background.dataset.variables
    used, is_held = rows[table.used[rows]], name in plan.background.layouts
    unit = text(variables[name].attrs, "units") if is_held else ""
    meets = f"meets the background's {name}" if is_held else "meets no variable of the background"
    yield f"{name}: {meets}{f' in {unit}' * bool(unit)}{_conversion(source, name, unit)}"
    yield f"  {len(used):>9,} used"
    for reason, count in reasons(table.status[rows]).items():
        yield f"  {count:>9,} {reason}: {_CAUSES.get(reason, 'by a check of --qc')}"
    if len(used):
        for label, values in ("observed", table.value), ("background", table.background):
            low, middle, high = np.percentile(values[used], [0, 50, 100])
            yield f"  {label:<10} {low:.5g} to {high:.5g}, median {middle:.5g}"
    if name in plan.reducible and (plan.method.lapse_rate or "lapse_rate" in plan.unknowns):
        yield f"  {'heights':<10} a lapse rate can move the background to the stations' heights"
    if len(used) and plan.method._needs_errors:
        error = f"median {np.median(table.error[used]):.3g}"
        yield f"  {'error':<10} {'to be estimated' if name in plan.without_errors else error}"


def _conversion(source: xr.Dataset, name: str, unit: str) -> str:
    own = source["variable"].values == name
    if not (unit and own.any()):
        return ""
    stated = set(source["units"].values[own]) if "units" in source else {""}
    if others := sorted(stated - {unit, ""}):
        return f", from {' and '.join(others)}"
    return ", which it is taken to be in" * ("" in stated)
