"""The README's picture: a real ensemble, simulated stations, and the error before and after.

Run it from the top of the repository. It writes output/analysis.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xda

NAME = "surface_temperature"

ensemble = xr.open_dataset("data/ensemble.nc")
truth = xr.open_dataset("data/truth.nc")[NAME]
stations = xda.read_observations("data/simulated_stations.csv")
analysis = ensemble.xda.analyze(stations, method="letkf")

plt.rcParams["axes.titlesize"] = "medium"
figure, panels = plt.subplots(1, 2, figsize=(11, 3.35), sharey=True, layout="constrained")
titles = "Forecast of 12 members", f"Analysis with {stations.sizes['obs']:,} simulated stations"
for axes, state, title in zip(panels, (ensemble, analysis), titles, strict=True):
    error = state[NAME].mean("member") - truth
    lat, lon = error.dims
    error = error.assign_coords({lon: (error[lon] + 180) % 360 - 180}).sortby(lon)
    rms = np.sqrt((error**2).mean().item())
    drawn = axes.pcolormesh(error[lon], error[lat], error, cmap="RdBu_r", vmin=-3, vmax=3)
    axes.set(title=f"{title}: RMS error {rms:.2f} K", xlabel="longitude (°)", aspect="equal")
    axes.set(xticks=range(-180, 181, 60), yticks=range(-90, 91, 30), ylim=(-90, 90))
    axes.set_xlim(-180, 180)
panels[0].set_ylabel("latitude (°)")
panels[1].scatter(stations["lon"], stations["lat"], s=1.2, c="0.25", linewidths=0)
figure.colorbar(drawn, ax=panels, extend="both", shrink=0.8, pad=0.015, label="mean − truth (K)")
figure.suptitle("Error of surface temperature, against a withheld member")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/analysis.png", dpi=120)
