"""Rebuild the files in this folder: `python -m data.build [FOLDER OF GloSea4 FILES]`.

`python -m data.build guides FOLDER` rebuilds the real data of the guides instead.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from data import build_guides
from tests import oracle

HERE = Path(__file__).parent
VARIABLE = "surface_temperature"
LATITUDES, LONGITUDES = np.linspace(-90, 90, 145), np.arange(192) * 1.875
STATIONS, STATION_ERROR = 1500, 0.3
CREDIT = {
    "Conventions": "CF-1.8",
    "institution": "Met Office",
    "source": "GloSea4 seasonal forecast, from the package iris-sample-data 2.5.2",
    "license": "UK Open Government Licence. © British Crown copyright, 2018",
}

# A PP record: 64 header words, then the field, each between two Fortran length markers.
RECORD = np.dtype(
    [
        ("opening", ">i4"),
        ("integers", ">i4", 45),
        ("reals", ">f4", 19),
        ("markers", ">i4", 2),
        ("field", ">f4", (145, 192)),
        ("closing", ">i4"),
    ]
)

STORED = {"member": slice(0, None, 11), "lat": slice(0, None, 6), "lon": slice(0, None, 7)}
OI = {"method": "oi", "length_scale": 500, "background_error": 1.0}
CASES: dict[str, dict[str, Any]] = {
    "cressman": {"method": "cressman", "radius": 800},
    "cressman_passes": {"method": "cressman", "radius": [1500, 900, 500]},
    "barnes": {"method": "barnes", "radius": 1500},
    "oi": OI,
    "oi_soar": OI | {"correlation": "soar", "length_scale": 300, "max_obs": 20},
    "etkf": {"method": "etkf"},
    "letkf": {"method": "letkf", "radius": 1500},
    "letkf_inflated": {"method": "letkf", "radius": 3000, "taper": "gaussian", "inflation": 1.1},
    "enkf": {"method": "enkf", "radius": None, "seed": 1},
    "enkf_r": {"method": "enkf", "radius": 1500, "seed": 1},
    "enkf_b": {"method": "enkf", "radius": 1500, "localization": "B", "seed": 1},
}


def source_folder() -> Path:
    if len(sys.argv) > 1:
        return Path(sys.argv[1])
    import iris_sample_data

    return Path(iris_sample_data.path) / "GloSea4"


def read_august(path: Path) -> NDArray[np.float32]:
    """The first of a file's six monthly means, once its header says what is expected."""
    record = np.fromfile(path, RECORD)[0]
    integers, reals = record["integers"].tolist(), record["reals"].tolist()
    header = {
        "period": (integers[0:3] + integers[6:9], [2011, 8, 1, 2011, 9, 1]),
        "shape": (integers[17:19], [145, 192]),
        "packing": (integers[20], 0),
        "STASH code": (integers[41], 24),
        "origins and steps": (reals[13:17], [-91.25, 1.25, -1.875, 1.875]),
    }
    for name, (found, wanted) in header.items():
        if found != wanted:
            raise SystemExit(f"{path}: found {name} {found}, not {wanted}")
    return record["field"].astype(np.float32)


def read_members(folder: Path) -> xr.Dataset:
    paths = sorted(folder.glob("ensemble_*.pp"))
    if len(paths) != 13:
        raise SystemExit(f"{folder}: found {len(paths)} files named ensemble_*.pp, not 13")
    numbers = np.array([int(path.stem[-3:]) for path in paths], np.int32)
    attributes = {
        "standard_name": VARIABLE,
        "long_name": "surface temperature, mean of August 2011",
        "units": "K",
    }
    return xr.Dataset(
        {VARIABLE: (("member", "lat", "lon"), np.stack(list(map(read_august, paths))), attributes)},
        {
            "member": ("member", numbers, {"standard_name": "realization"}),
            "lat": ("lat", LATITUDES, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", LONGITUDES, {"standard_name": "longitude", "units": "degrees_east"}),
        },
        CREDIT,
    )


def simulate_stations(truth: xr.Dataset) -> pd.DataFrame:
    """The truth plus Gaussian noise, at sites uniformly at random on the sphere."""
    generator = np.random.default_rng(2011)
    stations = pd.DataFrame(
        {
            "station": [f"SIM{number:04d}" for number in range(1, STATIONS + 1)],
            "lat": np.degrees(np.arcsin(generator.uniform(-1, 1, STATIONS))).round(3),
            "lon": generator.uniform(-180, 180, STATIONS).round(3),
        }
    )
    exact = oracle.observe(truth, stations.assign(variable=VARIABLE))[:, 0]
    stations[VARIABLE] = (exact + generator.normal(0, STATION_ERROR, STATIONS)).round(2)
    stations[f"{VARIABLE}_error"] = STATION_ERROR
    return stations


def expected_analyses(ensemble: xr.Dataset, stations: pd.DataFrame) -> xr.Dataset:
    names = {VARIABLE: "value", f"{VARIABLE}_error": "error"}
    table = stations.rename(columns=names).assign(variable=VARIABLE)
    expected = xr.Dataset(attrs=CREDIT | {"title": "Analyses of simulated stations by the oracle"})
    for name, options in CASES.items():
        field = oracle.analyze(ensemble, table, **options)[VARIABLE].isel(STORED)
        expected[name] = field.assign_attrs(options=json.dumps(options))
    return expected


def write(dataset: xr.Dataset, name: str) -> None:
    fields = {field: {"zlib": True, "complevel": 9, "shuffle": True} for field in dataset}
    axes = {axis: {"_FillValue": None} for axis in dataset.coords}
    dataset.to_netcdf(HERE / name, encoding=fields | axes)


def main() -> None:
    members = read_members(source_folder())
    ensemble = members.isel(member=slice(12)).assign_attrs(title="GloSea4 ensemble")
    truth = members.isel(member=12, drop=True).assign_attrs(title="Withheld GloSea4 member 13")
    stations = simulate_stations(truth)
    write(ensemble, "ensemble.nc")
    write(truth, "truth.nc")
    stations.to_csv(HERE / "simulated_stations.csv", index=False)
    write(expected_analyses(ensemble, stations), "expected.nc")


if __name__ == "__main__":
    if sys.argv[1:2] == ["guides"]:
        build_guides.build(Path(sys.argv[2]))
    else:
        main()
