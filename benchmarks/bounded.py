"""Clipping against transforms, on seeded twins of bounded quantities.

python -m benchmarks.bounded
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

import xda

SIZE, MEMBERS, SEEDS = 120, 40, range(1000, 1200)
# What a smooth Gaussian field becomes, the error of its reports, and its bounds.
QUANTITIES: dict[str, tuple[Callable, float, tuple]] = {
    "rain": (lambda z: np.expm1(1.2 * np.maximum(z, 0)), 0.3, (0, None)),
    "concentration": (lambda z: np.exp(1.2 * z), 0.3, (0, None)),
    "ice": (lambda z: np.clip(0.5 + z, 0, 1), 0.1, (0, 1)),
}
TRANSFORMS = (None, "sqrt", "log", "quantile")


def smooth_fields(random: np.random.Generator, count: int) -> np.ndarray:
    """Of unit variance, with a Gaussian correlation of four points."""
    spectrum = np.exp(-((4 * np.pi * np.fft.rfftfreq(SIZE)) ** 2))
    fields = np.fft.irfft(np.fft.rfft(random.normal(size=(count, SIZE))) * spectrum)
    return fields / np.linalg.norm(np.fft.irfft(spectrum))


def scores(members: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The mean's squared error, and the CRPS."""
    pairs = np.abs(members[:, None] - members).mean()
    return np.mean((members.mean(axis=0) - truth) ** 2), np.abs(members - truth).mean() - pairs / 2


def twin(quantity: str, transform: str | None, seeds: range) -> tuple[float, float]:
    """RMS error and CRPS of the LETKF, where truth and members are drawn alike."""
    (shape, error, bounds), x, found = QUANTITIES[quantity], np.arange(SIZE), []
    transform = "logit" if transform == "log" and bounds[1] else transform
    options = {"bounds": {"q": bounds}, "transforms": transform and {"q": transform}}
    for random in map(np.random.default_rng, seeds):
        fields = shape(0.6 * smooth_fields(random, 1) + 0.8 * smooth_fields(random, MEMBERS + 1))
        truth, prior = fields[0], xr.Dataset({"q": (("member", "x"), fields[1:])}, {"x": x})
        reports = np.clip(truth[::4] + random.normal(0, error, SIZE // 4), *bounds)
        obs = pd.DataFrame({"x": x[::4], "q": reports, "error": error})
        found.append(scores(prior.xda.analyze(obs, radius=16, **options)["q"].values, truth))
    square, crps = np.mean(found, axis=0)
    return float(np.sqrt(square)), float(crps)


def main() -> None:
    warnings.simplefilter("ignore", xda.XdaWarning)  # among so many draws, some are surprising
    print("| quantity | " + " | ".join(each or "clipping" for each in TRANSFORMS) + " |")
    print("| --- " * (len(TRANSFORMS) + 1) + "|")
    for quantity in QUANTITIES:
        cells = ("{:.3f}, {:.3f}".format(*twin(quantity, each, SEEDS)) for each in TRANSFORMS)
        print(f"| {quantity} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main()
