"""1,000 Lorenz-96 LETKF cycles beside DAPPER, each on one core.

DAPPER pins old packages, so it gets an environment of its own:

    python -m venv dapper-env && dapper-env/bin/pip install dapper
    python -m benchmarks.cycling dapper-env/bin/python

Only the assimilation is timed, with its statistics, after a short warm-up. DAPPER's published
set-up solves once for each pair of grid points; xda solves for every point.
"""

import argparse
import sys
import time

MEMBERS, INFLATION, RADIUS = 7, 1.04, 14.56
DAPPER_RADIUS = 4  # the same taper: its half-width is 1.82 times this


def with_xda(cycles: int) -> tuple[float, float]:
    import xda
    from benchmarks.accuracy.setups import LORENZ96, Experiment

    twin = Experiment(LORENZ96, 0, cycles)
    inputs = LORENZ96.model, twin.initial(MEMBERS), twin.observations
    start = time.perf_counter()
    result = xda.cycle(
        *inputs, "letkf", radius=RADIUS, inflation=INFLATION, rotate=True, progress=False
    )
    seconds = time.perf_counter() - start
    scores = twin.scores(result, burn_in=cycles * 2 // 5)
    return seconds, float(scores["rmse"].sel(stage="analysis").mean())


def with_dapper(cycles: int) -> tuple[float, float]:
    import dapper
    import dapper.tools.progressbar
    from dapper.da_methods import LETKF
    from dapper.mods import Chronology
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(3000)
    HMM.tseq = Chronology(0.05, dko=1, Ko=cycles - 1, BurnIn=0.05 * cycles * 2 / 5)
    truth, observations = HMM.simulate()
    method = LETKF(N=MEMBERS, rot=True, infl=INFLATION, loc_rad=DAPPER_RADIUS)
    start = time.perf_counter()
    method.assimilate(HMM, truth, observations, liveplots=False)
    seconds = time.perf_counter() - start
    method.stats.average_in_time()
    return seconds, float(method.avrgs.err.rms.a.val)


SYSTEMS = {"xda": with_xda, "DAPPER": with_dapper}


def measure(system: str, python: str, cycles: int) -> tuple[float, float]:
    from benchmarks.isolation import command

    arguments = [python, "-m", "benchmarks.cycling", "--only", system, "--cycles", str(cycles)]
    output = command(arguments, MPLBACKEND="Agg").output
    seconds, error = next(line for line in output.splitlines() if line[:7] == "result ").split()[1:]
    return float(seconds), float(error)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cycling", description=__doc__)
    parser.add_argument("python", nargs="?", help="an interpreter that has DAPPER")
    parser.add_argument("--cycles", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=SYSTEMS, help="time one system in this process")
    given = parser.parse_args()
    if given.only:
        SYSTEMS[given.only](20)
        print("result", *SYSTEMS[given.only](given.cycles))
        return 0
    if given.python is None:
        parser.error("name an interpreter that has DAPPER")
    pythons = {"xda": sys.executable, "DAPPER": given.python}
    runs = [
        {system: measure(system, python, given.cycles) for system, python in pythons.items()}
        for _ in range(given.repeats)
    ]
    best = {system: min(each[system] for each in runs) for system in pythons}
    for system, (seconds, error) in best.items():
        print(f"{system}: {seconds:.2f} s for {given.cycles:,} cycles, RMS error {error:.3f}")
    ratio = best["xda"][0] / best["DAPPER"][0]
    print(f"xda takes {ratio:.2f} of DAPPER's time (the best of {given.repeats} runs each)")
    return int(ratio > 1)


if __name__ == "__main__":
    sys.exit(main())
