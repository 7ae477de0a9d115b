"""The same experiments with no options, against the figures of the tuned filters."""

from benchmarks.accuracy.setups import LORENZ63, LORENZ96, Row, Setup


def extended(setup: Setup) -> dict:
    return {"method": "ekf", "background_error": setup.start_variance**0.5}


# Where DAPPER has no figure for a method, it is held to that of its nearest relative. The DEnKF has
# none on Lorenz-63, where even tuned it does worse than the EnKF, so it is held to the best
# of a sweep: rotated, with no inflation.
ROWS = [
    Row("untuned-l63-oi", LORENZ63, 1.04, {"method": "oi"}),
    Row("untuned-l63-3dvar", LORENZ63, 1.04, {"method": "3dvar"}),
    Row("untuned-l63-ekf", LORENZ63, 0.92, extended(LORENZ63)),
    Row("untuned-l63-enkf", LORENZ63, 0.65, {"method": "enkf"}, 10),
    Row("untuned-l63-denkf", LORENZ63, 0.71, {"method": "denkf"}, 10),
    Row("untuned-l63-etkf", LORENZ63, 0.60, {"method": "etkf"}, 10),
    Row("untuned-l63-letkf", LORENZ63, 0.60, {"method": "letkf"}, 10),
    Row("untuned-l63-eakf", LORENZ63, 0.60, {"method": "eakf"}, 10),
    Row("untuned-l96-oi", LORENZ96, 0.41, {"method": "oi"}),
    Row("untuned-l96-3dvar", LORENZ96, 0.41, {"method": "3dvar"}),
    Row("untuned-l96-ekf", LORENZ96, 0.24, extended(LORENZ96)),
    Row("untuned-l96-enkf", LORENZ96, 0.22, {"method": "enkf"}, 40),
    Row("untuned-l96-denkf", LORENZ96, 0.18, {"method": "denkf"}, 40),
    Row("untuned-l96-etkf", LORENZ96, 0.18, {"method": "etkf"}, 24),
    Row("untuned-l96-letkf", LORENZ96, 0.22, {"method": "letkf"}, 7),
    Row("untuned-l96-eakf", LORENZ96, 0.23, {"method": "eakf"}, 7),
]
