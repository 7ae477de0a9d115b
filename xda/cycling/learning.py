"""What a run finds out as it goes: the options left to it, and how they change."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from xda.arrays import Array
from xda.methods.base import Method, option_names
from xda.methods.in_time import Step
from xda.observations.table import Observations
from xda.tuning.estimation import rounded
from xda.tuning.inflation import Excess, next_relaxation
from xda.tuning.sampling import robust_size, robust_squares

# Adaptive inflation averages over about so many observations: the fewer a cycle has, the noisier
# is its own estimate, and the more weight the earlier one keeps.
_OBSERVATIONS_REMEMBERED = 2000
_LEAST_MEMORY, _MOST_MEMORY = 0.5, 0.99
_LONGEST_WAIT = 100  # analyses between two estimates; until then, half of the run so far
_SURPRISE = 3.0  # standard deviations
_UNINFLATED = 10  # analyses, for which a filter that may be exact is left so
_FIRST_RELAXATION = {True: 0.4, False: 0.25}  # with localization, and without
SPREAD_OPTIONS = ("inflation", "additive", "rtpp", "rtps")


@dataclass
class Learning:
    """A store keeps all of it, so that a resumed run ends with the same numbers."""

    # A store of format 1 estimates once, and only what xda then estimated.
    goes_on: bool = True
    options: dict[str, Any] = field(default_factory=dict)  # the latest estimates
    analyses: int = 0
    estimated_at: int = -1
    adapted: float = math.nan  # the latest adaptive inflation
    rtps: float | None = None
    excess: Excess = field(default_factory=Excess)
    is_linear: bool | None = None  # the model, as far as that is known
    # By observed variable: running means of the squared innovation, and of the squared error.
    innovations: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    recent: dict[str, Array] = field(default_factory=dict)  # columns of the latest innovations
    observed: list[str] = field(default_factory=list)  # variables so far, if read cycle by cycle

    @property
    def record(self) -> dict[str, Any]:
        """For the result's attributes."""
        errors = {"obs_error": rounded(self.deviations)} if self.errors else {}
        return self.options | errors | ({} if self.rtps is None else {"rtps": rounded(self.rtps)})

    # Options that are estimated from time to time

    @property
    def is_due(self) -> bool:
        wait = min(max(self.estimated_at // 2, 1), _LONGEST_WAIT) if self.goes_on else math.inf
        return not self.options or self.analyses - self.estimated_at >= wait

    def take(self, fresh: Mapping[str, Any]) -> None:
        """Each estimate is noisy, so it moves the last only halfway."""
        self.options |= {
            name: rounded(_between(self.options.get(name), value)) for name, value in fresh.items()
        }
        self.estimated_at = self.analyses

    def _weight(self, count: int) -> float:
        """Of the latest so many observations in a running mean."""
        return min(max(count / (count + _OBSERVATIONS_REMEMBERED), 2 / (self.analyses + 2)), 1.0)

    def remember(self, used: Observations, columns: Sequence[str]) -> None:
        """Keep the innovations, as a table in which each analysis is a time of its own."""
        new = {name: used[name] for name in ("variable", "points", *columns) if name in used}
        new |= {"value": used.departure, "slot": np.full(len(used), self.analyses)}
        room = _OBSERVATIONS_REMEMBERED - len(used)
        if room > 0 and self.recent.keys() == new.keys():
            new = {key: np.concatenate([self.recent[key][-room:], new[key]]) for key in new}
        self.recent = new if room > 0 else {}  # with so many, the next analysis needs no others

    def background_errors(self, used: Observations, lacking: Collection[str]) -> None:
        """Size them so that they and the observations' errors add up to the innovations."""
        sizes, errors = (
            dict(self._by_variable(option, used)) for option in ("background_error", "obs_error")
        )
        for name, rows in used.by_variable():
            departure, noise = used.departure[rows], float(np.mean(used.error[rows] ** 2))
            square = float(np.mean(robust_squares(departure, robust_size(departure))))
            weight = self._weight(len(rows)) if name in self.innovations else 1.0
            usual = self.innovations.get(name, 0.0)
            if square > usual * (1 + _SURPRISE * math.sqrt(2 / len(rows))):
                weight = max(weight, 0.5)  # a run that is losing the truth cannot wait
            self.innovations[name] = total = (1 - weight) * usual + weight * square
            if name in lacking and total:  # the fit has said how the two share it
                scale = math.sqrt(total / (sizes[name] ** 2 + noise))
                sizes[name], errors[name] = scale * sizes[name], scale * errors[name]
            elif total:
                sizes[name] = math.sqrt(max(total - noise, 0.02 * total))
        for option, values in (("background_error", sizes), ("obs_error", errors)):
            if option in self.options:
                is_one = not isinstance(self.options[option], Mapping)
                self.options[option] = rounded(next(iter(values.values())) if is_one else values)

    def _by_variable(self, option: str, used: Observations) -> Mapping[str, float]:
        value = self.options.get(option, {})
        return (
            value if isinstance(value, Mapping) else {name: value for name, _ in used.by_variable()}
        )

    # The observations' errors, for methods whose spread says how large the rest is

    @property
    def deviations(self) -> dict[str, float]:
        return {name: math.sqrt(each) for name, each in self.errors.items()}

    def start_errors(self, fit: Observations, lacking: Collection[str]) -> None:
        """From the first innovations. Too large an error is the safer one to start from."""
        fit = fit.where(fit.used)
        for name, rows in fit.by_variable():
            if name not in lacking or name in self.errors:
                continue
            square = float(np.mean((fit.value - fit.background)[rows] ** 2))
            spread = float(np.nan_to_num(np.mean(fit.background_spread[rows] ** 2)))
            self.errors[name] = max(square - spread, 0.1 * square) or spread or 1.0

    def see(self, fit: Observations) -> None:
        """Learn from an analysis."""
        if self.errors:
            self._update_errors(fit.where(fit.used & np.isfinite(fit.analysis)))
        if self.rtps is not None:
            self.rtps = next_relaxation(self.rtps, fit, self.excess.factor)
        self.analyses += 1

    def _update_errors(self, used: Observations) -> None:
        """E (y − H xᵃ)(y − H xᵇ) = R (Desroziers et al. 2005)."""
        for name, rows in used.by_variable():
            if (last := self.errors.get(name)) is None:
                continue
            before, after = ((used.value - each)[rows] for each in (used.background, used.analysis))
            share = robust_squares(before, robust_size(before)) / np.maximum(before**2, 1e-300)
            square = float(np.clip(np.mean(share * before * after), last / 4, last * 9))
            self.errors[name] += min(self._weight(len(rows)), 0.5) * (square - last)

    # Inflation

    def memory(self, step: Step) -> tuple[float, float]:
        """The latest adaptive inflation, and its weight."""
        weight = np.clip(1 - len(step.rows) / _OBSERVATIONS_REMEMBERED, _LEAST_MEMORY, _MOST_MEMORY)
        return 1.0 if math.isnan(self.adapted) else self.adapted, float(weight)

    def leaves_spread(self, method: Method) -> bool:
        """Whether the call leaves the spread to xda: it gives no inflation, and no radius."""
        can_inflate = "inflation" in option_names(type(method))
        is_left = can_inflate and method._given.isdisjoint(SPREAD_OPTIONS)
        return self.goes_on and is_left and method._is_untuned

    def inflates(self, is_local: bool) -> bool:
        """Whether to inflate unasked. A filter of a linear model with no localization is exact."""
        return (
            is_local
            or self.is_linear is False
            or (self.is_linear is None and self.analyses >= _UNINFLATED)
        )

    def relaxation(self, method: Method, is_local: bool) -> dict[str, float]:
        """The option `rtps` that goes with "auto", unless the call has a relaxation of its own."""
        if not method._given.isdisjoint(("rtps", "rtpp")):
            return {}
        self.rtps = _FIRST_RELAXATION[is_local] if self.rtps is None else self.rtps
        return {"rtps": self.rtps}

    # In a store

    def saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """For JSON, and for a file of arrays."""
        numbers = {
            each.name: getattr(self, each.name)
            for each in fields(self)
            if each.name not in ("recent", "adapted", "options")
        }
        arrays = {f"recent:{name}": each for name, each in self.recent.items()}
        return numbers, arrays | {"inflation": np.array(self.adapted)}

    def restore(
        self, options: Mapping[str, Any], numbers: Mapping[str, Any], arrays: dict[str, Any]
    ) -> None:
        """The reverse of `saved`. It removes from `arrays` those that it takes."""
        vars(self).update(numbers, options=dict(options))
        self.adapted, self.excess = float(arrays.pop("inflation", math.nan)), Excess(*self.excess)
        keys = [key for key in arrays if key.startswith("recent:")]
        self.recent = {key.removeprefix("recent:"): arrays.pop(key) for key in keys}


def _between(earlier: Any, later: Any) -> Any:
    """The geometric mean of numbers, also within mappings; of anything else, the later."""
    if isinstance(later, Mapping):
        own = earlier if isinstance(earlier, Mapping) else dict.fromkeys(later, earlier)
        return {key: _between(own.get(key), each) for key, each in later.items()}
    if isinstance(later, float) and isinstance(earlier, Mapping):
        numbers = [each for each in earlier.values() if isinstance(each, float)]
        earlier = math.prod(numbers) ** (1 / len(numbers)) if numbers else None
    if not (isinstance(earlier, float) and isinstance(later, float)):
        return later
    return math.sqrt(earlier * later) if min(earlier, later) >= 0 else (earlier + later) / 2


def figures_of(options: Mapping[str, Any]) -> dict[str, float]:
    """The numbers among the estimates, for the diagnostics along time."""
    figures = {option: value for option, value in options.items() if isinstance(value, float)}
    for option, own in options.items():
        if not isinstance(own, Mapping) or option == "influence":
            continue
        for name, value in own.items():
            value = value[-1] if isinstance(value, list) else value
            figures[f"{option}_of_{name}"] = math.nan if value is None else value
    return figures
