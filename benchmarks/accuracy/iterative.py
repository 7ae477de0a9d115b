"""The iterative ensemble Kalman smoother, scored as a filter."""

from dataclasses import replace

from benchmarks.accuracy.setups import LORENZ63, LORENZ96, Row

_IENKS = {"method": "ienks", "rotate": True, "max_iterations": 10}

ROWS = [
    Row("l63-ienks", LORENZ63, 0.31, _IENKS | {"lag": 1, "inflation": 1.02}, members=10),
    Row(
        "l96-ienks",
        replace(LORENZ96, interval=0.2),
        0.31,
        _IENKS | {"lag": 4, "inflation": 1.05},
        members=20,
    ),
]
