"""A cycled LETKF on two-dimensional flow, with 60 simulated observations at new places each time.

It writes output/vorticity_letkf.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import xda

model = xda.models.BarotropicVorticity(size=32)
times = np.arange(1.0, 16)
twin = xda.models.Twin(
    model, model.initial(spread=0.5, length_scale=3, seed=1), times, obs_error=0.2, network=60
)
ensemble = model.initial(members=16, spread=0.5, length_scale=3, seed=2)

result = xda.cycle(model, ensemble, twin.observations, "letkf", radius=10, inflation=1.03)
free = model(ensemble, 0.0, times[-1])

truth = twin.truth["vorticity"].isel(time=-1)
means = {
    "Without observations": free["vorticity"].mean("member"),
    "LETKF": result["analysis"]["vorticity"].isel(time=-1).mean("member"),
}
fields = {f"Truth at time {times[-1]:g}": truth}
for label, mean in means.items():
    title = f"{label}: RMS error {np.sqrt(((mean - truth) ** 2).mean()):.2f}"
    fields[title] = mean
    print(title)

figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
for axes, (title, field) in zip(panels, fields.items(), strict=True):
    drawn = axes.pcolormesh(field["x"], field["y"], field, cmap="RdBu_r", vmin=-2, vmax=2)
    axes.set(xlabel="x", aspect="equal")
    axes.set_title(title, size="medium")
last = twin.observations.where(twin.observations["time"] == times[-1], drop=True)
panels[2].plot(last["x"], last["y"], "k.", markersize=3)
panels[0].set(ylabel="y")
figure.colorbar(drawn, ax=panels, label="vorticity")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/vorticity_letkf.png", dpi=120)
