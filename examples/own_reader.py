"""Add a reader for a made-up binary format, and analyse simulated stations stored in it."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xda

DATA = Path(__file__).parents[1] / "data"
RECORD = np.dtype([("lat", ">f4"), ("lon", ">f4"), ("centidegrees", ">i2")])


def read_logger(path):
    records = np.fromfile(path, RECORD)
    celsius = records["centidegrees"] / 100  # xda converts them to the ensemble's kelvins
    columns = {"lat": records["lat"], "lon": records["lon"], "surface_temperature (degC)": celsius}
    return pd.DataFrame(columns, dtype=float)


xda.register_reader("logger", read_logger, lambda path: path.suffix == ".logger")

# Simulate a logger's file from the withheld member, with errors of 0.5 K.
truth = xr.open_dataset(DATA / "truth.nc")["surface_temperature"]
sites = truth[4::8, ::8].to_dataframe().reset_index()
kelvins = np.random.default_rng(0).normal(sites["surface_temperature"], 0.5)
records = np.rec.fromarrays([sites["lat"], sites["lon"], np.rint(100 * (kelvins - 273.15))], RECORD)

ensemble = xr.open_dataset(DATA / "ensemble.nc")
with tempfile.TemporaryDirectory() as folder:
    records.tofile(path := Path(folder, "stations.logger"))
    analysis = ensemble.xda.analyze(path, "letkf", radius=1500, obs_error=0.5)

for name, fields in (("background", ensemble), ("analysis", analysis)):
    squares = (fields["surface_temperature"].mean("member") - truth) ** 2
    print(f"RMS error of the {name}: {float(squares.mean()) ** 0.5:.2f} K")
