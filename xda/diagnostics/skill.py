"""The report's headline: skill on observations that were not used, or else a fit called a fit."""

from typing import NamedTuple

import numpy as np

from xda.arrays import Floats, Integers
from xda.diagnostics.result import Result
from xda.diagnostics.withheld import Withheld
from xda.observations.table import label

_FEWEST = 10  # sites, for a difference to be judged


class Skill(NamedTuple):
    headline: str
    figures: list[str]  # a sentence for each variable
    remark: str
    grade: str  # "good", "poor", or "plain" where it is not known


def skill(result: Result, withheld: Withheld) -> Skill:
    if not result.names:
        return Skill("No observation was used, so there is no skill to measure.", [], "", "poor")
    if result.is_cycled:
        return _of_forecasts(result)
    if withheld.predicted is None:
        figures = [_fit(result, name) for name in result.names]
        remark = "An analysis always comes close to the observations that it used."
        headline = "This is only a fit: skill on withheld observations was not measured."
        return Skill(headline, figures, f"{remark} {withheld.remark}", "plain")
    judged = [_compared(result, name, withheld.predicted, withheld.sites) for name in result.names]
    signs = {sign for _, sign in judged}
    if signs == {1}:
        headline, grade = "better than the background", "good"
    elif -1 in signs:
        headline, grade = "worse than the background" + " for some variables" * (1 in signs), "poor"
    elif 1 in signs:
        headline, grade = "better than the background for some variables only", "plain"
    else:
        headline, grade = "no better than the background, as far as they can tell", "poor"
    headline = f"The analysis predicts withheld observations {headline}."
    return Skill(headline, [figure for figure, _ in judged], withheld.remark, grade)


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def _amount(result: Result, name: str, misfits: Floats) -> str:
    return f"{rms(misfits):.3g} {result.units(name)}".rstrip()


def _compared(
    result: Result, name: str, predicted: Floats, sites: Integers | None
) -> tuple[str, int]:
    """In words; and 1 or −1 if the squared misfits fall or rise by two standard errors."""
    rows = result.rows(name) & np.isfinite(predicted)
    before, after = result.misfit("background")[rows], (result.column("value") - predicted)[rows]
    if not before.any():
        return f"{name}: no withheld observation differs from the background.", -int(after.any())
    gain, change = before**2 - after**2, rms(after) / rms(before) - 1
    own = gain if sites is None else np.bincount(label(sites[rows]), gain)
    is_clear = len(own) >= _FEWEST and abs(own.mean()) > 2 * own.std(ddof=1) / np.sqrt(len(own))
    return (
        f"{name}: RMS misfit {rms(before):.3g} → {_amount(result, name, after)} at {len(gain):,} "
        f"withheld observations, {abs(change):.0%} {'more' if change > 0 else 'less'}"
        f"{'' if is_clear else ', which may be chance'}."
    ), int(np.sign(gain.mean())) * bool(is_clear)


def _fit(result: Result, name: str) -> str:
    before, after = (result.misfit(each)[result.rows(name)] for each in ("background", "analysis"))
    fitted = _amount(result, name, after) if np.isfinite(after).all() else "unknown"
    return (
        f"{name}: RMS misfit {rms(before):.3g} → {fitted} at the {len(before):,} observations used."
    )


def _of_forecasts(result: Result) -> Skill:
    """The second half is apart, since the first holds the spin-up."""
    cycle, misfit, figures = result.column("cycle"), result.misfit("background"), []
    for name in result.names:
        rows = result.rows(name)
        late = rows & (cycle >= np.median(cycle[rows]))
        error = result.column("error")[late]
        floor = f", where the observations' own error is {rms(error):.3g}"
        figures.append(
            f"{name}: RMS misfit {_amount(result, name, misfit[rows])} at {rows.sum():,} "
            f"observations, and {rms(misfit[late]):.3g} in the second half of the run"
            f"{floor * bool(np.isfinite(error).all())}."
        )
    remark = (
        "Each forecast is compared with observations before they are assimilated. The misfit of "
        "the analyses, further down, is only a fit."
    )
    return Skill("How well the forecasts predict the next observations:", figures, remark, "plain")
