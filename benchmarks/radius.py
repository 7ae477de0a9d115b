"""How close the estimated LETKF radius comes to the best of a sweep: python -m benchmarks.radius

Truth and members are draws of one random field on a periodic square; observations are simulated.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
import xarray as xr

import xda

SIZE = 64
SCALES = {"short": 1.5, "medium": 4.0, "long": 10.0}  # of the Gaussian correlation, in cells
MEMBERS = (10, 20, 40, 80)
NETWORKS = {"sparse": (100, 0.5), "dense": (800, 0.5)}  # observations, and their error
FACTORS = 2 ** np.arange(-0.5, 3.6, 0.5)  # the sweep's radii, in length scales


def fields(count, scale, random):
    wavenumber = 2 * np.pi * np.fft.fftfreq(SIZE)
    amplitude = np.exp(-((wavenumber[:, None] ** 2 + wavenumber**2) * scale**2) / 4)
    noise = np.fft.fft2(random.standard_normal((count, SIZE, SIZE)))
    return np.fft.ifft2(noise * amplitude).real / np.sqrt(np.mean(amplitude**2))


def problem(scale, members, count, error, seed):
    """An ensemble, observations, and the truth."""
    random = np.random.default_rng(seed)
    truth, *others = fields(members + 1, scale, random)
    axis = np.arange(float(SIZE))
    ensemble = xr.Dataset({"u": (("member", "y", "x"), np.array(others))}, {"x": axis, "y": axis})
    y, x = np.divmod(random.choice(SIZE**2, count, replace=False), SIZE)
    value = truth[y, x] + error * random.standard_normal(count)
    table = pd.DataFrame({"x": axis[x], "y": axis[y], "u": value, "u_error": error})
    return ensemble.xda.assign_roles(x="x", y="y", periodic=True), table, truth


def compare(scale, members, count, error, repeats):
    """The mean estimate, the sweep's best radius, and the ratio of their RMS errors."""
    squares, estimates = np.zeros(len(FACTORS) + 1), []
    for seed in range(repeats):
        ensemble, table, truth = problem(scale, members, count, error, seed)
        for number, radius in enumerate([*(scale * FACTORS), "auto"]):
            analysis = ensemble.xda.analyze(table, method="letkf", radius=radius)
            squares[number] += np.mean((analysis["u"].values.mean(axis=0) - truth) ** 2)
        estimates.append(analysis.attrs["xda_radius"])
    best = squares[:-1].argmin()
    return np.mean(estimates), scale * FACTORS[best], np.sqrt(squares[-1] / squares[best])


def recovered(scale, members, count, error, radius, repeats):
    """Desroziers' estimate over the true error, pooled over some 3,000 observations."""
    squares = []
    for seed in range(max(repeats, 3000 // count)):
        ensemble, table, _ = problem(scale, members, count, error, seed)
        scores = xda.diagnostics.scores(ensemble.xda.assimilate(table, radius=radius))
        squares.append(scores["desroziers_obs_error"].item() ** 2)
    return np.sqrt(np.mean(squares)) / error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="truths for each case")
    repeats = parser.parse_args().repeats
    print(
        "| correlation | members | network | estimate | best | error above the best | Desroziers |"
    )
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name, members, network in itertools.product(SCALES, MEMBERS, NETWORKS):
        estimate, best, ratio = compare(SCALES[name], members, *NETWORKS[network], repeats)
        share = recovered(SCALES[name], members, *NETWORKS[network], estimate, repeats)
        figures = f"{estimate:.1f} | {best:.1f} | {ratio - 1:+.1%} | {share - 1:+.1%}"
        print(f"| {name} | {members} | {network} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
