"""`ds.xda`: the door from xarray."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import xarray as xr

from xda import methods
from xda.io import Source
from xda.methods import Method
from xda.pipeline import pipeline, results
from xda.state import assignment
from xda.state.assignment import Holder, Periodic
from xda.state.description import describe
from xda.state.space import recognise

if TYPE_CHECKING:  # the diagnostics are imported when used, so that a plain analysis starts sooner
    from xda.tuning.folds import Folds

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


class Accessor(Generic[Labelled]):
    """Data assimilation on a Dataset or a DataArray.

    `obs` is a path, a DataFrame or a Dataset, wide or long, or a list of them. `method` is a name
    or a method object, and `options` are that method's.
    """

    def __init__(self, background: Labelled) -> None:
        self._background: Labelled = background

    def analyze(self, obs: Source, method: str | Method = "letkf", **options: Any) -> Labelled:
        """The analysis: shaped like the background, and lazy if it is."""
        if _is_flow(method):
            flowed = self.assimilate(obs, method, **options)["analysis"]
            return self._like_background(flowed.to_dataset(), {})
        run = pipeline.run(recognise(self._dataset()), obs, methods.build(method, options))
        return self._like_background(results.analysis(run), results.estimates(run))

    def assimilate(
        self, obs: Source, method: str | Method = "letkf", **options: Any
    ) -> xr.DataTree:
        """The groups `analysis`, `observations` and `diagnostics`."""
        if _is_flow(method):
            from xda.cycling.particles import single

            return single.assimilate(self._dataset(), obs, options)
        built = methods.build(method, options)
        return results.tree(pipeline.run(recognise(self._dataset()), obs, built, diagnosed=True))

    def observe(self, obs: Source, *, operators: Mapping[str, Any] | None = None) -> xr.DataArray:
        """H(x) on (member, obs), or on obs alone; NaN where the background has no value."""
        return pipeline.observe(self._dataset(), obs, operators or {})

    def cross_validate(
        self, obs: Source, method: str | Method = "letkf", *, folds: "Folds" = 5, **options: Any
    ) -> xr.Dataset:
        """On obs: `value`, `background`, and the `analysis` made without the row's fold.

        `folds` is a count, a label for each row, a column's name, "loo" for one row at a time, or
        the width of spatial blocks, such as "300 km". Estimates use the training rows alone.
        """
        from xda.tuning.cross_validation import cross_validate

        built = methods.build(method, options)
        return cross_validate(recognise(self._dataset()), obs, built, folds)

    def tune(self, obs: Source, method: str | Method = "letkf", **options: Any) -> Method:
        """The method with its options fitted to withheld observations. Those given stay fixed."""
        from xda.tuning.refinement import tune

        return tune(recognise(self._dataset()), obs, methods.build(method, options), options)[0]

    def describe(self) -> str:
        """Print what was recognised, and return the same text."""
        description = describe(recognise(self._dataset(), strict=False))
        print(description)
        return description

    def assign_roles(self, *, periodic: Periodic | None = None, **roles: Holder | None) -> Labelled:
        """Name what xda does not recognise by itself.

        The roles are member, lat, lon, x, y, z, time, pressure, depth, height and mask. Each takes
        the name of a dimension or variable, a DataArray, or for staggered grids a list of these.
        A mask is true, or positive, where there are values. `periodic` is True, the names of the
        Cartesian axes that wrap, or a mapping from them to their periods.
        """
        return self._like_background(assignment.assign_roles(self._dataset(), roles, periodic), {})

    def _dataset(self) -> xr.Dataset:
        if isinstance(self._background, xr.Dataset):
            return self._background
        return self._background.to_dataset(name=self._name())

    def _name(self) -> str:
        name = getattr(self._background, "name", None)
        return "value" if name is None else str(name)

    def _like_background(self, dataset: xr.Dataset, attrs: Mapping[str, Any]) -> Labelled:
        if isinstance(self._background, xr.Dataset):
            return dataset
        array = dataset[self._name()].assign_attrs(attrs)
        array.name = self._background.name
        return array


def _is_flow(method: object) -> bool:
    return isinstance(method, str) and method.lower() == "particle_flow"


xr.register_dataset_accessor("xda")(Accessor)
xr.register_dataarray_accessor("xda")(Accessor)
