"""The regularized particle filter."""

from benchmarks.accuracy.setups import LORENZ63, Row

ROWS = [
    Row(
        f"l63-pf-{members}",
        LORENZ63,
        published,
        {"method": "pf", "regularization": regularization, "resample_below": share},
        members=members,
    )
    for members, published, regularization, share in [(100, 0.38, 2.4, 0.3), (800, 0.28, 0.9, 0.2)]
]
