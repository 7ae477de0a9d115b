"""4D-Var on Lorenz-96, with B a share of the climatological covariance."""

from dataclasses import replace

from benchmarks.accuracy.setups import LORENZ96, Row


def _row(lag: int, share: float, published: float) -> Row:
    """The window slides by one interval, and takes only the newest observations."""
    return Row(
        f"l96-4dvar-{lag}",
        replace(LORENZ96, interval=0.2),
        published,
        lambda twin: {
            "method": "4dvar",
            "lag": lag,
            "background_error": share * twin.climate_covariance,
        },
    )


ROWS = [_row(1, 0.2, 0.46), _row(4, 0.02, 0.37)]
