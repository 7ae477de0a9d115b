"""All that is special to Veros: its restart file, and how to set up and run its channel."""

import subprocess

import h5py
import numpy as np
import xarray as xr

INSIDE = np.s_[2:-2, 2:-2]  # without the halo


def read(path):
    """The present one of three time levels. Land is where there is no salt."""
    with h5py.File(path) as file:
        core = file["core"]
        temp, salt = (core[name][...][INSIDE][..., core["tau"][()]] for name in ("temp", "salt"))
    field = np.where(salt > 0, temp, np.nan)
    return xr.Dataset({"temp": (("lon", "lat", "depth"), field, {"units": "degC"})})


def write(state, path):
    """All time levels get the same increment, so that the tendencies stay."""
    change = np.nan_to_num(state["temp"].values - read(path)["temp"].values)
    change = np.pad(change, [(2, 2), (0, 0), (0, 0)], "wrap")  # the channel is periodic
    with h5py.File(path, "r+") as file:
        file["core/temp"][:, 2:-2] += change[..., None]


def advance(folder, days):
    """For the truth and the free run. xda runs the members, by the command in run.toml."""
    settings = {"runlen": days * 86400, "restart_output_filename": "forecast.h5"}
    if (folder / "restart.h5").exists():
        settings["restart_input_filename"] = "restart.h5"
    for output in folder.glob("acc.*.nc"):  # which Veros would not overwrite
        output.unlink()
    words = [str(word) for pair in settings.items() for word in ("-s", *pair)]
    subprocess.run(["veros", "run", "acc.py", *words], cwd=folder, check=True, capture_output=True)
    (folder / "forecast.h5").replace(folder / "restart.h5")


def spin_up(folder, days):
    """Leaves acc.py and restart.h5 in the folder, and gives the grid."""
    subprocess.run(["veros", "copy-setup", "acc", "--to", folder], check=True, capture_output=True)
    advance(folder, days)
    with h5py.File(folder / "acc.snapshot.nc") as file:
        lon, lat, height = (file[name][...] for name in ("xt", "yt", "zt"))
    for output in folder.glob("acc.*.nc"):
        output.unlink()
    return xr.Dataset(coords={"lon": lon, "lat": lat, "depth": ("depth", -height, {"units": "m"})})
