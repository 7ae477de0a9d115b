"""Analyse a real ensemble with simulated stations, and compare with the withheld member."""

from pathlib import Path

import numpy as np
import xarray as xr

import xda  # noqa: F401  (adds ds.xda)

DATA = Path(__file__).parents[1] / "data"

ensemble = xr.open_dataset(DATA / "ensemble.nc")
truth = xr.open_dataset(DATA / "truth.nc")["surface_temperature"]
ensemble.xda.describe()

result = ensemble.xda.assimilate(DATA / "simulated_stations.csv", method="letkf")

stations = result["observations"]
print(f"\nLETKF with an estimated radius of {result.attrs['xda_radius']:g} km")
print(f"{int(stations['used'].sum())} of {stations.sizes['obs']} simulated stations used\n")
print("RMS difference (K)   from the stations   from the withheld member, by area")
area = np.cos(np.deg2rad(truth["lat"]))
for name, fields in (("background", ensemble), ("analysis", result["analysis"])):
    misfit = np.sqrt(((stations["value"] - stations[name]) ** 2).mean())
    squares = (fields["surface_temperature"].mean("member") - truth) ** 2
    print(f"{name:<18} {float(misfit):19.2f} {float(squares.weighted(area).mean()) ** 0.5:26.2f}")
