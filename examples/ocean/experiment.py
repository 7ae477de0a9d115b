"""A twin experiment on the ocean model Veros, with simulated profiles and surface temperatures.

The truth and every member are one spun-up state with a smooth random error in temperature. The free
run starts from the members' mean.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import veros_model
import xarray as xr
from scipy.ndimage import gaussian_filter

START, DAYS = pd.Timestamp("2020-01-01"), 5  # as in run.toml
PROFILES, SURFACE = 40, 150  # in each cycle
PROFILE_ERROR, SURFACE_ERROR = 0.1, 0.3  # K


def temperature(folder, grid):
    return veros_model.read(folder / "restart.h5")["temp"].assign_coords(grid.coords)


def random_error(like, random):
    """1 K at the surface and less below, smooth over about 1,000 km and five levels."""
    noise = random.normal(size=np.add(like.shape, (0, 24, 16)))
    smooth = gaussian_filter(noise, (3, 3, 2.5), mode="wrap")[:, : like.shape[1], : like.shape[2]]
    return like.copy(data=smooth / smooth.std()) * np.exp(-like["depth"] / 1000)


def start_from(field, source, folder):
    shutil.copytree(source, folder)
    veros_model.write(field.to_dataset(name="temp"), folder / "restart.h5")


def simulated_observations(truth, time, random):
    sea = truth.to_dataframe("temp").dropna().reset_index()
    top = sea[sea["depth"] == sea["depth"].min()]
    profiles = sea.merge(top.sample(PROFILES, random_state=random)[["lon", "lat"]])
    surface = top.sample(SURFACE, random_state=random)
    table = pd.concat(
        [profiles.assign(temp_error=PROFILE_ERROR), surface.assign(temp_error=SURFACE_ERROR)]
    )
    return table.assign(time=time, temp=random.normal(table["temp"], table["temp_error"]))


def set_up(folder, members, cycles):
    """All that run.toml names. It runs the truth and the free run too."""
    random, base = np.random.default_rng(0), folder / "spin-up"
    (folder / "obs").mkdir(parents=True)
    for name in ("run.toml", "veros_model.py"):
        shutil.copy(Path(__file__).with_name(name), folder)
    grid = veros_model.spin_up(base, 60)
    grid.to_netcdf(folder / "grid.nc")
    centre = temperature(base, grid)
    truth, *ensemble = (centre + random_error(centre, random) for _ in range(members + 1))
    starts = {f"members/{number:02d}": each for number, each in enumerate(ensemble)}
    for name, field in (starts | {"truth": truth, "free": sum(ensemble) / members}).items():
        start_from(field, base, folder / name)
    states = []
    for time in pd.date_range(START, periods=cycles + 1, freq=f"{DAYS}D")[1:]:
        for name in ("truth", "free"):
            veros_model.advance(folder / name, DAYS)
        now = xr.Dataset({name: temperature(folder / name, grid) for name in ("truth", "free")})
        table = simulated_observations(now["truth"], time, random)
        table.to_csv(folder / f"obs/{time:%Y%m%d}.csv", index=False)
        states.append(now.expand_dims(time=[time]))
    xr.concat(states, "time").to_netcdf(folder / "twin.nc")


def errors(folder):
    """RMS over the cells of the sea, in K."""
    twin = xr.load_dataset(folder / "twin.nc")
    with xr.open_mfdataset(sorted(folder.glob("run/analysis/*.nc"))) as run:
        misses = {"free run": twin["free"] - twin["truth"], "analysis": run["temp"] - twin["truth"]}
        squares = xr.Dataset(misses | {"spread": run["temp_spread"]}) ** 2
        return np.sqrt(squares.mean(["lon", "lat", "depth"]).to_dataframe())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("output/ocean"))
    parser.add_argument("--members", type=int, default=16)
    parser.add_argument("--cycles", type=int, default=8)
    given = parser.parse_args()
    folder, xda = given.folder.absolute(), [sys.executable, "-m", "xda"]
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    if not (folder / "twin.nc").exists():
        if folder.exists():
            sys.exit(f"{folder} holds no finished set-up. Remove it, or name another folder.")
        print(f"Setting up {given.members} members in {folder}", flush=True)
        set_up(folder, given.members, given.cycles)
    subprocess.run([*xda, "cycle", folder / "run.toml", "--quiet"], check=True)
    table = errors(folder)
    share = table["analysis"].mean() / table["free run"].mean()
    print(f"RMS error of temperature (K)\n{table.round(3)}")
    print(f"Over all cycles, the analysis has {share:.0%} of the free run's error.", flush=True)
    subprocess.run([*xda, "report", folder / "run", "-o", folder / "report.html"], check=True)
    if share > 0.5:
        sys.exit("That is more than half.")


if __name__ == "__main__":
    main()
