"""Lorenz-63 with simulated observations of X alone: a filter against a smoother.

The filter jumps at each observation. It writes output/lorenz63_smoother.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import xda

model = xda.models.Lorenz63()
start = model(model.initial(), 0, 5).assign_coords(time=0.0)
times = np.round(0.05 * np.arange(1, 121), 2)
truth = xda.models.Twin(model, start, times).truth["u"]
obs = xda.models.Twin(model, start, times[4::5], obs_error=2.0, network={"x": [0]}).observations
guess = xda.models.perturb(start, 3.0, seed=1)
ensemble = xda.models.perturb(guess, 3.0, members=30, seed=2)

# Times without observations draw the path between them.
results = {
    "filter (etkf)": xda.cycle(model, ensemble, obs, "etkf", at=times, rotate=True),
    "smoother (enks)": xda.smooth(
        model, ensemble, obs, "enks", at=times, radius=None, rotate=True, lag=20
    ),
}

figure, panels = plt.subplots(2, figsize=(9, 5.5), sharex=True, layout="constrained")
panels[0].plot(truth["time"], truth.sel(x=0), "k", linewidth=1, label="truth")
panels[0].plot(obs["time"], obs["value"], "k.", label="simulated observations")
for label, result in results.items():
    mean = result["analysis"]["u"].mean("member").sel(time=times)
    error = np.sqrt(((mean - truth) ** 2).mean("x"))
    print(f"{label}: RMS error {error.mean():.2f}")
    panels[0].plot(times, mean.sel(x=0), label=label)
    panels[1].plot(times, error, label=f"{label}: {error.mean():.2f} on average")
panels[0].set(ylabel="X")
panels[1].set(xlabel="time", ylabel="RMS error of X, Y and Z", ylim=0)
panels[0].legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
panels[1].legend(frameon=False)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/lorenz63_smoother.png", dpi=120)
