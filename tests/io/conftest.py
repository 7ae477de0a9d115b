from pathlib import Path

import pytest

from xda import read_observations

REAL = Path(__file__).parents[2].parent / "shared" / "real"


@pytest.fixture
def read_text(tmp_path):
    """Read the contents of a file, whose name says nothing about its format."""

    def read(contents, **options):
        path = tmp_path / "observations"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_observations(path, **options)

    return read


@pytest.fixture
def real():
    if not REAL.is_dir():
        pytest.skip("the real files are not here")
    return REAL
