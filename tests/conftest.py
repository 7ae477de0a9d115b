from pathlib import Path

import pytest

import xda  # noqa: F401 (adds ds.xda)

REAL = Path(__file__).parents[2] / "shared" / "real"


@pytest.fixture
def real():
    """The folder of other people's files, which is no part of the project."""
    if not REAL.is_dir():
        pytest.skip("the real files are not here")
    return REAL
