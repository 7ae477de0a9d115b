"""Peak memory of `xda cycle` on a simulated ensemble of 4 GB. It needs about 25 GB of disk.

The model only touches its restart file, so all that is measured is xda's.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import zoom

MEMBERS, LEVELS, SIDE, OBSERVATIONS = 20, 25, 1000, 2000
RUN = """
start = 0
every = 1
observations = "obs.csv"
store = "run"
keep = "mean"
[model]
command = ["touch", "restart.nc"]
members = "members/*"
restart = "restart.nc"
variables = ["temp"]
"""


def set_up(folder: Path) -> None:
    random, axis = np.random.default_rng(0), np.linspace(0, 20, SIDE)
    coords = {"depth": 10.0 * np.arange(LEVELS), "lat": axis, "lon": axis}
    for number in range(MEMBERS + 1):
        field = zoom(random.normal(size=(20, 20)), SIDE / 20, order=1)
        state = xr.Dataset({"temp": (tuple(coords), np.tile(field, (LEVELS, 1, 1)))}, coords)
        if number < MEMBERS:
            (member := folder / "members" / str(number)).mkdir(parents=True)
            state.to_netcdf(member / "restart.nc")
    y, x = random.integers(SIDE, size=(2, OBSERVATIONS))
    table = {"time": 1, "lat": axis[y], "lon": axis[x], "depth": 50, "temp_error": 0.3}
    pd.DataFrame(table | {"temp": random.normal(field[y, x], 0.3)}).to_csv(
        folder / "obs.csv", index=False
    )
    (folder / "run.toml").write_text(RUN)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        set_up(folder := Path(name))
        size = sum(each.stat().st_size for each in folder.glob("members/*/*"))
        subprocess.run([sys.executable, "-m", "xda", "cycle", folder / "run.toml"], check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    seconds = used.ru_utime + used.ru_stime
    print(f"{size / 1e9:.1f} GB on disk: a peak of {peak / 1e9:.2f} GB, and {seconds:.0f} s of CPU")


if __name__ == "__main__":
    main()
