"""4D-Var on Lorenz-96.

The published figures are met with B a multiple of the identity. The same multiples of the
climatological covariance, which is about 13 times as large, give 0.66 and 0.49, in DAPPER too.
"""

from dataclasses import replace

from benchmarks.accuracy.setups import LORENZ96, Row


def _row(lag: int, variance: float, published: float) -> Row:
    """The window slides by one interval, and takes only the newest observations."""
    options = {"method": "4dvar", "lag": lag, "background_error": variance**0.5}
    return Row(f"l96-4dvar-{lag}", replace(LORENZ96, interval=0.2), published, options)


ROWS = [_row(1, 0.2, 0.46), _row(4, 0.02, 0.37)]
