"""A model as a separate program: a ring of values that moves one cell in each unit of time.

stand_in.py START LENGTH INPUT OUTPUT. A file "trouble" in its folder names a way to go wrong, from
which start on, and a folder for marks that outlast the run.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

start, length, source, target = sys.argv[1], int(sys.argv[2]), *sys.argv[3:5]
print("arguments", sys.argv[5:], flush=True)
kind, marks = "", Path()
if os.path.exists("trouble"):
    kind, since, marks = json.loads(Path("trouble").read_text())
    kind, marks = kind * (start >= since), Path(marks)
if kind == "once" and not (marks / "tried").exists():
    (marks / "tried").touch()
    kind = "fail"
if kind == "fail":
    Path(target).write_text("half")
    sys.exit("the ring has burst")
if kind == "silent":
    sys.exit()
if kind == "hang":
    child = subprocess.Popen(["sleep", "200"])
    (marks / "draft").write_text(f"{os.getpid()} {child.pid}")
    (marks / "draft").rename(marks / "pids")
    time.sleep(200)  # longer than a test waits for its end
if source.endswith(".json"):
    state = json.loads(Path(source).read_text())
    u = state["u"][-length:] + state["u"][:-length]
    u[0] *= float("nan") if kind == "nan" else 1
    Path(target).write_text(json.dumps({"u": u, "steps": state["steps"] + length}))
else:
    import shutil

    import netCDF4

    shutil.copyfile(source, target)
    with netCDF4.Dataset(target, "r+") as file:
        file["tn"][:] = file["tn"][:] * 0.5
        file["kt"][...] = file["kt"][...] + length
