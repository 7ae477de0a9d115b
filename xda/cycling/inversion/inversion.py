"""From labelled arguments to a solver's arrays, and back."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Floats, Integers
from xda.cycling.inversion.forward import Forward
from xda.cycling.inversion.gridded import Gridded
from xda.cycling.inversion.methods import InverseMethod, Smoother
from xda.cycling.inversion.packing import Packing
from xda.cycling.inversion.problem import History, Problem, Solution, centred, succeeded
from xda.cycling.inversion.table import read_table, screened
from xda.errors import XdaError, listing, warn
from xda.io import Source
from xda.observations.schedule import schedule
from xda.observations.status import is_used
from xda.options import is_auto
from xda.pipeline import results
from xda.pipeline.pipeline import Run
from xda.pipeline.placement import Placement
from xda.pipeline.plan import Plan
from xda.pipeline.screening import Outcome
from xda.pipeline.tasks import Tasks
from xda.state.space import StateSpace

_POOR_FIT = 5.0  # RMS residual of the mean, in errors


class Inversion:
    """Building one finds the mistakes that show before the forward model runs."""

    def __init__(
        self,
        function: Callable[[xr.Dataset], Any],
        background: StateSpace,
        obs: Source,
        method: InverseMethod,
    ) -> None:
        self.background, self.method = background, method
        self.packing = Packing(background, method)
        self.X = self.packing.matrix(background.dataset)
        if not centred(self.X).any():
            raise XdaError("The prior's members are all the same. Give them some spread.")
        self.radius = method.radius if isinstance(method, Smoother) else None
        if self.radius is not None:
            self._check_radius(self.radius)
        self.matched = read_table(obs, background, method, local=self.radius is not None)
        self.forward = Forward(function, self.packing.member, self.matched.table)

    def _check_radius(self, radius: lengths.Length) -> None:
        if not set(self.packing.names) & self.background.layouts.keys():
            raise XdaError(
                "radius needs a variable with a position. Name the prior's coordinates with "
                "ds.xda.assign_roles, or leave radius out."
            )
        if not is_auto(radius):
            lengths.horizontal(radius, "radius", self.background.space.has_length_units)

    def result(self) -> xr.DataTree:
        members, Y = self._run_prior()
        outcome = screened(self.matched, self.background, self.method, Y)
        rows, estimated = np.flatnonzero(is_used(outcome.status)), {}
        value, error = self.matched.value[rows, None], outcome.error[rows, None]

        def residuals(X: Floats, members: Integers) -> Floats:
            return (self.forward(self.packing.labelled(X, members))[rows] - value) / error

        solution = Solution(self.X[:, members], (Y[rows] - value) / error, members, History())
        if len(rows):
            local = self._localization(rows)
            estimated = {"radius": local.radius} if local and is_auto(self.radius) else {}
            # A spawn key keeps the perturbations apart from a prior drawn with the same seed.
            random = np.random.default_rng(np.random.SeedSequence(self.method.seed, spawn_key=(7,)))
            problem = Problem(solution.X, solution.R, residuals, members, random, local)
            solution = self.method._solve(problem)
        self._advise(solution)
        predicted = np.full((len(Y), len(solution.members)), np.nan)
        predicted[rows] = value + error * solution.R
        return self._tree(solution, outcome, predicted, estimated)

    def _run_prior(self) -> tuple[Integers, Floats]:
        """The members that work, and their predictions."""
        members = np.arange(self.background.members)
        Y = self.forward(self.packing.labelled(self.X, members))
        # Where no member has a value, the observation is at fault.
        predicted = is_used(self.matched.status) & np.isfinite(Y).any(axis=1)
        alive = succeeded(Y[predicted]) & (np.isfinite(Y).any() or not len(Y))
        if alive.sum() < 2:
            raise XdaError(
                f"forward failed for {(~alive).sum()} of the prior's {len(alive)} members"
                f"{self._cause()}. Mend it, or the prior."
            ) from self.forward.error
        return members[alive], Y[:, alive]

    def _cause(self) -> str:
        error = self.forward.error
        return ", giving NaN or infinity" if error is None else f", first with {error!r:.200}"

    def _localization(self, rows: Integers) -> Gridded | None:
        if self.radius is None or not isinstance(self.method, Smoother):
            return None
        given = self.packing, self.background, self.matched, rows
        return Gridded.of(*given, self.radius, self.method.taper)

    def _advise(self, solution: Solution) -> None:
        failed = np.setdiff1d(np.arange(self.background.members), solution.members)
        if failed.size:
            warn(
                f"forward failed for {failed.size} of {self.background.members} members"
                f"{self._cause()}. They are set aside: the positions {listing(failed)}, marked in "
                "diagnostics['failed']. If they have something in common, the rest are biased."
            )
        solution.history.check(self.method.name)
        if not len(solution.R):
            warn("No observation can be used, so the result is the prior.")
        elif (misfit := np.sqrt(np.mean(solution.R.mean(axis=1) ** 2))) > _POOR_FIT:
            warn(
                f"The result misses the observations by {misfit:.3g} times their error. Check "
                "their order, units and errors, and that the prior is wide enough. A nonlinear "
                'model may need more steps or method="ies"; a large one, more members or a radius.'
            )

    def _tree(
        self, solution: Solution, outcome: Outcome, predicted: Floats, estimated: dict[str, Any]
    ) -> xr.DataTree:
        matched, layouts, free = self.matched, self.background.layouts, self.packing.names
        placed = Placement(
            outcome.status, np.empty((0, 3)), schedule(matched, None, None, None), []
        )
        targets = [layouts[name] for name in free if name in layouts]
        parameters: list[Hashable] = [name for name in free if name not in layouts]
        method = self.method._with(**estimated)
        plan = Plan(method, self.background, matched, placed, targets, parameters)
        posterior = self.packing.labelled(solution.X, solution.members)
        run = Run(Tasks(), plan, estimated, posterior, outcome, [], [])
        groups = {
            "/": xr.Dataset(attrs=results.record(run)),
            "analysis": results.analysis(run),
            "observations": results.observations(run, predicted),
            "diagnostics": self._diagnostics(solution),
        }
        return xr.DataTree.from_dict(groups)

    def _diagnostics(self, solution: Solution) -> xr.Dataset:
        history, member, prior = solution.history, self.packing.member, self.background.dataset
        failed = ~np.isin(np.arange(self.background.members), solution.members)
        meanings = {
            "cost": ("iteration", history.cost, "mean of the members' costs"),
            "gradient_norm": ("iteration", history.gradient_norm, "in posterior spreads"),
            "converged": ((), history.converged, "whether the iterations reached their end"),
            "failed": (member, failed, "whether the prior's member was set aside"),
        }
        return xr.Dataset(
            {name: (*each[:2], {"long_name": each[2]}) for name, each in meanings.items()},
            {name: each.variable for name, each in prior.coords.items() if each.dims == (member,)},
        )
