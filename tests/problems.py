"""Small made-up problems, and the comparison of an analysis with the oracle's.

ensemble = problems.background(members=10)
table = problems.observations(ensemble, count=30)
problems.check(ensemble, table, "letkf", radius=300)
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

from tests import oracle

PRECISION = {"float64": 1e-6, "float32": 1e-4}  # shares of the background spread
MEAN = 10.0
# For tests that give OI an ensemble and accurate observations, of which it rightly warns.
COLLAPSING = pytest.mark.filterwarnings("ignore:.*draws every member:xda.XdaWarning")

REGION = {"lat": np.linspace(40, 48, 9), "lon": np.linspace(0, 13, 14)}  # 890 by 1,040 km
GLOBE = {"lat": np.linspace(-90, 90, 13), "lon": np.arange(0, 360, 20.0)}
PLANE = {"y": np.arange(9.0), "x": np.arange(14.0)}
LINE = {"x": np.arange(40.0)}

ATTRIBUTES = {
    "member": {"standard_name": "realization"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "x": {"axis": "X"},
    "y": {"axis": "Y"},
    "height": {"standard_name": "height", "units": "m", "positive": "up"},
    "depth": {"standard_name": "depth", "units": "m", "positive": "down"},
    "pressure": {"standard_name": "air_pressure", "units": "hPa", "positive": "down"},
}

# Options with which each method works on REGION, for tests that hold for all of them.
METHODS = {
    "cressman": {"method": "cressman", "radius": [300, 150]},
    "barnes": {"method": "barnes", "radius": 300},
    "oi": {"method": "oi", "length_scale": 120, "background_error": 1.0, "max_obs": 12},
    "oi-exact": {"method": "oi", "length_scale": 120, "background_error": 1.0, "max_obs": None},
    "etkf": {"method": "etkf"},
    "letkf": {"method": "letkf", "radius": 300},
    "enkf-global": {"method": "enkf", "radius": None, "seed": 1},
    "enkf-R": {"method": "enkf", "radius": 300, "seed": 1},
    "enkf-B": {"method": "enkf", "radius": 300, "localization": "B", "seed": 1},
}
ENSEMBLE_METHODS = {name: options for name, options in METHODS.items() if "kf" in name}
FIELD_METHODS = {name: options for name, options in METHODS.items() if "kf" not in name}


def background(grid=REGION, members=10, variables=("temperature",), dtype=float, seed=0, **levels):
    """Smooth random fields of unit spread, on (member, level, *grid).

    `members=None` gives a single field; `height=[...]`, `depth` or `pressure` adds levels.
    """
    axes = ({"member": np.arange(members)} if members else {}) | levels | grid
    coordinates = {name: (name, np.array(nodes), ATTRIBUTES[name]) for name, nodes in axes.items()}
    generator = np.random.default_rng(seed)
    fields = {}
    for name in variables:
        noise = generator.standard_normal([len(nodes) for nodes in axes.values()])
        smooth = ndimage.gaussian_filter(noise, [float(axis in grid) for axis in axes], mode="wrap")
        fields[name] = (tuple(axes), (MEAN + smooth / smooth.std()).astype(dtype))
    return xr.Dataset(fields, coordinates)


def observations(dataset, count=30, variable="temperature", error=0.5, seed=1, **ranges):
    """A long table of random values inside the grid, their errors within 30% of `error`.

    A keyword such as `lon=(0, 3)` sets the range of one position.
    """
    generator = np.random.default_rng(seed)
    axes = [name for name in dataset[variable].dims if name != "member"]
    ranges = {
        name: (dataset[name].min().item(), dataset[name].max().item()) for name in axes
    } | ranges
    return pd.DataFrame(
        {name: generator.uniform(*limits, count) for name, limits in ranges.items()}
        | {
            "variable": variable,
            "value": MEAN + generator.standard_normal(count),
            "error": error * generator.uniform(0.7, 1.3, count),
        }
    )


def joined(*tables):
    return pd.concat(tables, ignore_index=True)


def statuses(result):
    status = result["observations"]["status"]
    names = dict(
        zip(status.attrs["flag_values"], status.attrs["flag_meanings"].split(), strict=True)
    )
    return [names[code] for code in status.values]


def spread(field):
    """The RMS ensemble spread, or for a single field its standard deviation."""
    field = field.astype(float)
    variance = field.var("member", ddof=1) if "member" in field.dims else field.var()
    return float(np.sqrt(variance.mean()))


def assert_close(actual, expected, prior):
    """Two Datasets agree to the precision promised for the background `prior`."""
    for name, field in prior.items():
        assert (actual[name].dims, actual[name].dtype) == (field.dims, field.dtype)
        tolerance = PRECISION.get(field.dtype.name, 0) * spread(field)
        np.testing.assert_allclose(actual[name], expected[name], 0, tolerance, err_msg=name)


def check(prior, table, method, periodic=False, **options):
    """Analyse with xda, assert that the oracle agrees, and return the analysis."""
    import xda  # noqa: F401 (registers the accessor; the builders work without the package)

    axes = {name: name for name in ("x", "y") if name in prior.dims}
    dataset = prior.xda.assign_roles(**axes, periodic=True) if periodic else prior
    actual = dataset.xda.analyze(table, method=method, **options)
    assert_close(actual, oracle.analyze(prior, table, method, periodic=periodic, **options), prior)
    return actual
