"""One parameter, one nonlinear observation: three methods against the posterior by quadrature.

It writes output/nonlinear_posterior.png.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xda

# What is observed, its value and its error. The prior is N(1, 1).
CASES = {
    "y = x + 0.3x³": (lambda x: x + 0.3 * x**3, -1.0, 1.0),
    "y = 1 + sin x": (lambda x: 1 + np.sin(x), 1.5, 0.1),
}
METHODS = ("es", "ies", "particle_flow")

draws = np.random.default_rng(0).standard_normal(1000)
prior = xr.DataArray(1 + (draws - draws.mean()) / draws.std(ddof=1), dims="member", name="a")
x = np.linspace(-8, 10, 20_001)

figure, panels = plt.subplots(2, 3, figsize=(10, 5.5), sharex=True, sharey="row", layout="tight")
for row, (label, (h, value, error)) in zip(panels, CASES.items(), strict=True):
    density = np.exp(-0.5 * (x - 1) ** 2 - 0.5 * ((h(x) - value) / error) ** 2)
    density /= np.trapezoid(density, x)
    mean = np.trapezoid(x * density, x)
    spread = np.sqrt(np.trapezoid((x - mean) ** 2 * density, x))
    obs = pd.DataFrame({"value": [value], "error": [error]})
    print(f"{label}: mean {mean:.3f}, standard deviation {spread:.3f}")
    for panel, method in zip(row, METHODS, strict=True):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*not converged", xda.XdaWarning)  # printed below
            result = xda.invert(lambda a, h=h: h(a).expand_dims("obs"), prior, obs, method)
        members = result["analysis"]["a"].values
        misses = (members.mean() - mean) / spread, members.std(ddof=1) / spread - 1
        summary = "mean {:+.1%}, spread {:+.1%}".format(*misses)
        converged = result["diagnostics"]["converged"]
        print(f"  {method:14}{summary}{'' if converged else ', not converged'}")
        panel.hist(members, np.arange(-3, 4.5, 0.1), density=True, alpha=0.6, label="members")
        panel.plot(x, density, "k", linewidth=1, label="posterior")
        panel.set(xlim=(-2.5, 4), title=f"{method}\n{summary}")
    row[0].set(ylabel=f"{label} = {value:g} ± {error:g}")
panels[0, 0].legend(frameon=False)
figure.supxlabel("x (errors are shares of the posterior's standard deviation)")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/nonlinear_posterior.png", dpi=120)
