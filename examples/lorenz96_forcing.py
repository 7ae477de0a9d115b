"""Lorenz-96's forcing, estimated from simulated observations of every other point.

A parameter is a variable with members and no position. It writes output/lorenz96_forcing.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import xda

model = xda.models.Lorenz96(forcing=8.0)
start = model(model.initial(), 0, 10).assign_coords(time=0.0)
twin = xda.models.Twin(model, start, 0.05 * np.arange(1, 201), network={"x": range(0, 40, 2)})
guess = xda.models.perturb(start, 1.0, seed=1).assign(forcing=6.0)
ensemble = xda.models.perturb(guess, 1.0, members=20, seed=2)

result = xda.cycle(model, ensemble, twin.observations, "letkf", radius=15, inflation=1.03)

forcing = result["analysis"]["forcing"]
mean, spread = forcing.mean("member"), forcing.std("member", ddof=1)
print(f"Forcing: {mean[-1]:.2f} ± {spread[-1]:.2f}; the truth is 8, and the first guess was 6")

figure, panels = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
panels[0].plot(mean["time"], mean, label="estimate")
panels[0].fill_between(mean["time"], mean - spread, mean + spread, alpha=0.3, label="± spread")
panels[0].axhline(8, color="k", linewidth=1, label="truth")
panels[0].set(xlabel="time", ylabel="forcing")
scores = twin.scores(result).sel(stage="analysis", variable="u")
panels[1].plot(scores["time"], scores["rmse"], label="RMS error")
panels[1].plot(scores["time"], scores["spread"], label="spread")
panels[1].set(xlabel="time", ylabel="analysis of the state", ylim=0)
for axes in panels:
    axes.legend(frameon=False)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/lorenz96_forcing.png", dpi=120)
