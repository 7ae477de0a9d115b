"""Assimilate simulated satellite retrievals, each with its own averaging kernel and prior."""

import numpy as np
import xarray as xr

import xda


class Retrieval(xda.Operator):
    """The column's mean as a retrieval sees it: the mean over levels of xₐ + a (x − xₐ)."""

    variables = ("co",)  # xda interpolates these to each retrieval, and keeps their levels
    columns = ("kernel", "prior")  # read from the observations, on (obs, pressure)

    def apply(self, state, obs):
        return (obs["prior"] + obs["kernel"] * (state["co"] - obs["prior"])).mean("pressure")


# Made-up carbon monoxide in ppb. One member is withheld as the truth.
pressure = xr.DataArray([900.0, 700, 500, 300], dims="pressure", attrs={"units": "hPa"})
grid = {"pressure": pressure, "lat": np.arange(30.0, 51), "lon": np.arange(0.0, 31)}
mean = xr.Dataset({"co": (tuple(grid), np.full((4, 21, 31), 100.0))}, grid)
fields = xda.models.perturb(mean, 10, members=31, length_scale="400 km", level_correlation=0.8)
truth, ensemble = fields.isel(member=0, drop=True), fields.isel(member=slice(1, None))

random, shape = np.random.default_rng(0), (200, 4)
obs = xr.Dataset(coords={"pressure": pressure})
obs["lat"], obs["lon"] = ("obs", random.uniform(30, 50, 200)), ("obs", random.uniform(0, 30, 200))
obs["kernel"] = ("obs", "pressure"), random.uniform(0.6, 1.2, shape) * [0.4, 0.8, 1, 0.9]
obs["prior"] = ("obs", "pressure"), random.normal(90, 5, shape)
seen = Retrieval().apply(truth.interp(lat=obs["lat"], lon=obs["lon"]), obs)
obs["xco"] = "obs", random.normal(seen, 1.0)

operators = {"xco": Retrieval()}
analysis = ensemble.xda.analyze(obs, "letkf", radius="1200 km", obs_error=1.0, operators=operators)
for name, members in (("background", ensemble), ("analysis", analysis)):
    squares = (members["co"].mean("member") - truth["co"]) ** 2
    print(f"RMS error of the {name}: {float(squares.mean()) ** 0.5:.1f} ppb")
