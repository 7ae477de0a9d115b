"""Deciding which observations are used, once H(x) is known."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.members import moments
from xda.observations.plausibility import check_land, check_spread, check_units, report_dropped
from xda.observations.quality import QualityControl, Variance, possible_range
from xda.observations.table import Observations, Status, flag, is_used
from xda.options import checked_limits
from xda.state.transforms import Transform, on_own_scale


def plain_variance(table: Observations) -> Floats | None:
    """Of the background at the observations: as it is stated, or else the members'."""
    if "background_error" in table:
        return table["background_error"] ** 2
    return table.ensemble.var(axis=1, ddof=1) if table.ensemble.shape[1] > 1 else None


@dataclass(frozen=True)
class Screening:
    checks: Mapping[str, Any]
    transforms: Mapping[Hashable, Transform]
    attributes: Mapping[str, Mapping[Any, Any]]  # of the observed variables
    variance: Variance = plain_variance
    sampled: Sequence[str] = ()  # further columns that must have a value
    advise: bool = False  # whether to warn of suspicious innovations
    weighs: bool = True  # whether the method uses the errors
    counts: bool = True  # whether to say how many it drops

    def __call__(
        self, table: Observations, earlier: Integers | None = None, softened: Floats | None = None
    ) -> tuple[Observations, Observations]:
        """All rows with their verdicts, and those to use, on the scale of the analysis.

        A later pass keeps the `earlier` verdicts, and perhaps the errors that were `softened` then.
        """
        status = (table.status if earlier is None else earlier).copy()
        status[status == Status.SUPEROBBED] = Status.USED
        mean, spread = self._moments(table)
        found = self._unmasked(table, mean, status)
        advise = earlier is None and self.advise
        mixed_up = advise and (check_land(found) or check_units(found))
        checks = {
            name: each for name, each in self.checks.items() if earlier is None or name == "superob"
        }
        limits = self._limits(found) if "range" in checks else {}
        scaled = found = self._transformed(found, status)
        if softened is not None:
            found = found.assign(error=softened[found.row])
        if checks:
            found = QualityControl(checks, self.variance, limits, table.value)(found, status)
        if earlier is None and self.counts:
            report_dropped(status, table.status)
        if advise and self.weighs and not mixed_up:
            check_spread(found, self.variance)
        error = self._errors(table, scaled, found.where(status[found.row] == Status.SOFTENED))
        verdicts = table.only("record", "value", "predicted")
        return verdicts.assign(
            status=status, error=error, background=mean, background_spread=spread
        ), found

    def summary(self, table: Observations) -> Observations:
        """What `checked` needs of every row, which has no members."""
        status = table.status.copy()
        found = self._transformed(self._unmasked(table, table.predicted, status), status)
        scaled = {"value": found.value, "error": found.error, "variance": self.variance(found)}
        columns = {key: np.full(len(table), np.nan) for key in (*scaled, "predicted")}
        for key, values in (scaled | {"predicted": found.predicted.mean(axis=1)}).items():
            columns[key][found.row] = values
        columns |= {"stated": table.value, "first": table.predicted[:, 0].copy(), "status": status}
        return table.only("slot", "cell", "layer", "site").assign(**columns)

    def checked(self, summary: Observations) -> Observations:
        """The status and the error that the checks leave each row, short of superobservations."""
        status, error = summary.status.copy(), summary.error.copy()
        found = summary.assign(predicted=summary.predicted[:, None]).where(is_used(status))
        checks = {name: each for name, each in self.checks.items() if name != "superob"}
        own = found.assign(predicted=found["first"][:, None])
        limits = self._limits(own) if "range" in checks else {}
        control = QualityControl(checks, lambda rows: rows["variance"], limits, summary["stated"])
        found = control(found, status)
        error[found.row] = found.error
        return replace(summary, columns={"row": summary.row, "status": status, "error": error})

    def _unmasked(self, table: Observations, predicted: Floats, status: Integers) -> Observations:
        further = (table[name] for name in (*self.sampled, "static") if name in table)
        for values in (predicted, *further):
            known = np.isfinite(values if values.ndim == 1 else values.sum(axis=1))
            flag(status, ~known, Status.MASKED)
        return table.where(is_used(status))

    def _moments(self, table: Observations) -> tuple[Floats, Floats]:
        """The mean of H(x), and the standard deviation that the method assumes, in its units."""
        mean, spread = moments(table.predicted)
        if not (stated := [key for key in ("background_error", "static") if key in table]):
            return mean, spread
        own = {key: self._in_units(table, key, mean) for key in stated}
        if self.transforms and "background_error" in own:  # for the rest of B
            with np.errstate(all="ignore"):
                own["to_units"] = own["background_error"] / table["background_error"]
        variance = self.variance(table.assign(**own))
        return mean, spread if variance is None else np.sqrt(variance)

    def _in_units(self, table: Observations, key: str, mean: Floats) -> Floats:
        """A stated error, or static members, with the size that they have about the background."""
        names = self.transforms.keys() & table.names
        values = table[key].copy() if names else table[key]
        for name in names:
            rows, transform = table.rows_of(name), self.transforms[name]
            with np.errstate(all="ignore"):
                own = on_own_scale(transform, values[rows]) if key == "static" else values[rows]
                spread = moments(own)[1] if key == "static" else own
                local = transform.fitted(table.predicted[rows].T)
                ratio = local.spread_in_units(spread, mean[rows]) / spread
            values[rows] = (own.T * np.where(spread == 0, 0, ratio)).T
        return values

    def _transformed(self, found: Observations, status: Integers) -> Observations:
        if not (names := self.transforms.keys() & found.names):
            return found
        found = found.take(np.arange(len(found)))  # a copy
        ensembles = [found[name] for name in ("predicted", "static") if name in found]
        with np.errstate(all="ignore"):
            for name in names:
                rows, transform = found.rows_of(name), self.transforms[name]
                local = transform.fitted(found.predicted[rows].T)
                for values in ensembles:
                    values[rows] = on_own_scale(transform, values[rows])
                centre = local.backward(found.predicted[rows].mean(axis=1))
                found.value[rows], found.error[rows] = local.observed(
                    found.value[rows], found.error[rows], centre
                )
            possible = np.isfinite(found.value + sum(each.sum(axis=1) for each in ensembles))
        flag(status, found.row[~possible], Status.OUT_OF_RANGE)
        return found.where(possible)

    def _errors(self, table: Observations, scaled: Observations, softened: Observations) -> Floats:
        """In the table's units."""
        error, rows = table.error.copy(), softened.row
        before = scaled.error[np.searchsorted(scaled.row, rows)]
        error[rows] = softened.error * (error[rows] / before)
        return error

    def _limits(self, found: Observations) -> dict[str, tuple[float, float]]:
        usual = {
            name: possible_range(
                self.attributes.get(name, {}), float(np.median(found.predicted[rows, 0]))
            )
            for name, rows in found.by_variable()
        }
        return usual | checked_limits(self.checks["range"], "qc 'range'")
