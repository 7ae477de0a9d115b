"""`ds.xda`: the way in from xarray. What a plain analysis does not need is imported when used."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from xda.io.collect import Source
from xda.methods.base import Method, build
from xda.methods.default import DEFAULT, or_default
from xda.methods.families import AnalysisMethod, analysis_method
from xda.observations.heights import LapseRate
from xda.pipeline import results
from xda.pipeline.analysis import analyze, opened, predict
from xda.progress import working
from xda.state.assignment import Holder, Periodic, assign_roles
from xda.state.description import describe
from xda.state.space import recognise
from xda.tuning.estimation import advised, tune

if TYPE_CHECKING:
    from xda.tuning.folds import Folds


class Accessor[Labelled: (xr.Dataset, xr.DataArray)]:
    """Data assimilation on a Dataset or a DataArray."""

    def __init__(self, background: Labelled) -> None:
        self._background: Labelled = background

    def analyze(self, obs: Source, method: str | Method = DEFAULT, **options: Any) -> Labelled:
        """Update the background with observations.

        Parameters
        ----------
        obs : path, pandas.DataFrame, xarray.Dataset or list
            Observations, wide or long.
        method : str or Method
            A name or a method object. By default "letkf" with members, and "oi" without.
        **options
            The method's options; see ``help(xda.LETKF)``. Those left out are estimated.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The analysis: shaped like the background, and lazy if it is.

        Examples
        --------
        >>> import pandas as pd, xarray as xr, xda
        >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
        >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
        >>> ds.xda.analyze(obs, "letkf", radius=2).t.mean("member").values.round(3)
        array([1.   , 0.345])
        """
        built = build(or_default(method, self._dataset(), options), options)
        if not isinstance(built, AnalysisMethod):
            return self._like_background(self.assimilate(obs, built)["analysis"].to_dataset(), {})
        with working("Analysing"):
            run = analyze(self._state(), obs, built, tune=advised)
        return self._like_background(
            results.analysis_state(run), results.estimates(run.plan.estimated)
        )

    def assimilate(
        self, obs: Source, method: str | Method = DEFAULT, **options: Any
    ) -> xr.DataTree:
        """Analyse, and tell what became of each observation.

        Parameters
        ----------
        obs, method, **options
            As in `analyze`.

        Returns
        -------
        xarray.DataTree
            The groups `analysis`, `observations` and `diagnostics`.

        Examples
        --------
        >>> import pandas as pd, xarray as xr, xda
        >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
        >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
        >>> fit = ds.xda.assimilate(obs, "letkf", radius=2)["observations"]
        >>> fit["background"].values, fit["analysis"].values.round(3), fit["used"].values
        (array([0.]), array([1.]), array([ True]))
        """
        built = build(or_default(method, self._dataset(), options), options)
        if not isinstance(built, AnalysisMethod):
            from xda.cycling.inversion import invert_operator

            return invert_operator(self._state(), obs, built)
        results.check_tree_names(self._dataset())
        with working("Analysing"):
            run = analyze(self._state(), obs, built, tune=advised, diagnosed=True)
            return results.analysis_tree(run)

    def observe(
        self,
        obs: Source,
        *,
        operators: Mapping[str, Any] | None = None,
        lapse_rate: LapseRate = "auto",
    ) -> xr.DataArray:
        """Give H(x), the background at the observations.

        Parameters
        ----------
        obs : path, pandas.DataFrame, xarray.Dataset or list
            Observations, wide or long.
        operators : mapping, optional
            By observed quantity, a function of the Dataset or an `Operator`.
        lapse_rate : float, str, mapping or None
            Moves the field to the stations' heights, as in `Method`. "auto" takes the rate that an
            analysis estimated and wrote to its attributes, if there is one.

        Returns
        -------
        xarray.DataArray
            On (member, obs), or on obs alone; NaN where the background has no value.

        Examples
        --------
        >>> import pandas as pd, xarray as xr, xda
        >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
        >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
        >>> ds.xda.observe(obs).values.ravel()
        array([-1.,  0.,  1.])
        """
        return predict(self._state(), obs, operators or {}, lapse_rate)

    def cross_validate(
        self, obs: Source, method: str | Method = DEFAULT, *, folds: "Folds" = 5, **options: Any
    ) -> xr.Dataset:
        """Predict each observation from an analysis made without its fold.

        Parameters
        ----------
        obs, method, **options
            As in `analyze`. Estimates use the training rows alone.
        folds : int, str or array_like
            A count, a label for each row, a column's name, "loo" for one row at a time, or the
            width of spatial blocks, such as "300 km".

        Returns
        -------
        xarray.Dataset
            On obs: `value`, `background`, and the `analysis` made without the row's fold.

        Examples
        --------
        >>> import pandas as pd, xarray as xr, xda
        >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
        >>> two = pd.DataFrame({"x": [0, 1], "t": [2.0, 4.0], "t_error": 1.0})
        >>> ds.xda.cross_validate(two, "etkf", folds="loo")["analysis"].values.round(3)
        array([2., 1.])
        """
        from xda.tuning.cross_validation import cross_validate

        built = analysis_method(or_default(method, self._dataset(), options), options)
        with working("Cross-validating"):
            return cross_validate(recognise(self._state()), obs, built, folds)

    def tune(self, obs: Source, method: str | Method = DEFAULT, **options: Any) -> Method:
        """Fit a method's options to withheld observations.

        Parameters
        ----------
        obs, method, **options
            As in `analyze`. The options given stay fixed.

        Returns
        -------
        Method
            The method with its fitted options.

        Examples
        --------
        >>> import numpy as np, pandas as pd, xarray as xr, xda
        >>> x = np.arange(60.0)
        >>> ds = xr.Dataset({"t": ("x", 0 * x)}, {"x": x})
        >>> obs = pd.DataFrame({"x": x, "t": np.sin(x / 6), "t_error": 0.1})
        >>> method = ds.xda.tune(obs, "oi")
        >>> method.name, 3 < method.length_scale < 30
        ('oi', True)
        """
        built = analysis_method(or_default(method, self._dataset(), options), options)
        with working("Tuning"):
            return tune(recognise(self._state()), obs, built, options)[0]

    def describe(self) -> str:
        """Print what was recognised.

        Returns
        -------
        str
            The same text.

        Examples
        --------
        >>> import contextlib, io, xarray as xr, xda
        >>> ds = xr.Dataset({"t": (("number", "x"), [[0.0, 0], [1, 1]])}, {"x": [0, 1]})
        >>> with contextlib.redirect_stdout(io.StringIO()):
        ...     text = ds.xda.describe()
        >>> "number" in text
        True
        """
        description = describe(recognise(self._dataset(), strict=False))
        print(description)
        return description

    def assign_roles(self, *, periodic: Periodic | None = None, **roles: Holder | None) -> Labelled:
        """Name what xda does not recognise by itself.

        Parameters
        ----------
        periodic : bool, sequence of str or mapping, optional
            True, the names of the Cartesian axes that wrap, or a mapping from them to periods.
        **roles
            Any of member, lat, lon, x, y, z, time, pressure, depth, height, level and mask. Each
            takes the name of a dimension or variable, a DataArray, or for staggered grids a list
            of these. A mask is true, or positive, where there are values.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The background, with the roles in its attributes.

        Examples
        --------
        >>> import pandas as pd, xarray as xr, xda
        >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
        >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
        >>> runs = ds.rename(member="run").xda.assign_roles(member="run")
        >>> runs.xda.observe(obs).dims
        ('run', 'obs')
        """
        return self._like_background(assign_roles(self._dataset(), roles, periodic), {})

    def _state(self) -> xr.Dataset:
        return opened(self._dataset())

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


xr.register_dataset_accessor("xda")(Accessor)
xr.register_dataarray_accessor("xda")(Accessor)
