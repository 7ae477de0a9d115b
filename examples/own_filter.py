"""Add a local ensemble filter by its algebra alone. The stations are simulated."""

import numpy as np
import xarray as xr

import xda


class HalfGain(xda.EnsembleFilter):
    """The mean gets the Kalman gain, and the anomalies half of it (Sakov and Oke 2008)."""

    name = "half_gain"

    def transform(self, S, d):
        identity = np.eye(S.shape[1])
        gain = np.linalg.solve(identity + S.T @ S, S.T)
        return (gain @ d)[:, None] + identity - gain @ S / 2


# Localization, inflation, bounds and all other shared options come with the base class.
method = HalfGain(radius="1500 km", inflation=1.05, rtps=0.3, bounds={"t": (200, 330)})
ensemble = xr.open_dataset("data/ensemble.nc").rename(surface_temperature="t")[{"lat": slice(36)}]
stations = xda.read_observations("data/simulated_stations.csv", rename={"surface_temperature": "t"})
stations = stations.isel(obs=stations["lat"] < -47)

analysis = ensemble.xda.analyze(stations, method)
lazy = ensemble.chunk(lon=64).xda.analyze(stations, method)
print("The same on dask:", lazy.compute().equals(analysis))

withheld = ensemble.xda.cross_validate(stations, method, folds=5)
for name in ("background", "analysis"):
    misfit = ((withheld["value"] - withheld[name]) ** 2).mean() ** 0.5
    print(f"RMS misfit of the {name} at withheld stations: {float(misfit):.2f} K")

model = xda.models.Lorenz96()
start = model(model.initial(), 0, 10).assign_coords(time=0.0)
twin = xda.models.Twin(model, start, 0.05 * np.arange(1, 41))
members = xda.models.perturb(start, 1.0, members=15)
run = xda.cycle(model, members, twin.observations, "half_gain", radius=12, inflation=1.03)
print(twin.scores(run, burn_in=10)["rmse"].mean("time").to_pandas())
