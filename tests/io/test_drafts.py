import os
import subprocess
import sys

import pytest

from xda import XdaWarning
from xda.io.drafts import replacing

KILLED = """
import os, pathlib, sys
from xda.io.drafts import replacing
with replacing([pathlib.Path(sys.argv[1])]) as (draft,):
    draft.write_text("half")
    os._exit(9)
"""


def write(path):
    with replacing([path]) as (draft,):
        draft.write_text("whole")


def test_the_draft_of_a_killed_run_goes_unless_it_holds_an_earlier_output(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "a.nc"], check=False)
    (left,) = tmp_path.iterdir()
    (left / "earlier-new0.zarr").mkdir()
    with pytest.warns(XdaWarning, match="an earlier output"):
        write(tmp_path / "a.nc")
    (left / "earlier-new0.zarr").rmdir()
    write(tmp_path / "a.nc")
    assert os.listdir(tmp_path) == ["a.nc"]


def test_the_draft_of_a_running_command_stays(tmp_path):
    with replacing([tmp_path / "a.nc"]) as (draft,):
        draft.write_text("first")
        write(tmp_path / "b.nc")
    assert (tmp_path / "a.nc").read_text() == "first"


def test_a_draft_of_another_machine_stays_and_is_named_once_it_is_old(tmp_path):
    (other := tmp_path / ".xda-other").mkdir()
    write(tmp_path / "a.nc")
    os.utime(other, (0, 0))
    with pytest.warns(XdaWarning, match="xda-other"):
        write(tmp_path / "a.nc")
    assert other.exists()
