"""Kernels work, and are cached, with or without the private parts of numba that speed them up."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
PROGRAM = """
import json, sys
import numpy as np
from numba.core.caching import Cache, CacheImpl
{change}
from xda.kernels import distance
found = distance.distances(np.zeros((1, 2)), np.array([[3.0, 4.0], [9.0, 0.0]]), np.full(2, 10.0))
hits = sum(distance._distances.stats.cache_hits.values())
print(json.dumps([found.tolist(), hits, "numba.np.arraymath" in sys.modules]))
"""
# Each stands for a later numba.
NO_OPTIONS = """
from unittest.mock import patch
with patch("numba.core.cpu.CPUTargetOptions", object):  # not for long: numba itself needs them
    from xda.kernels import distance
given = {*distance._distances.targetoptions, *distance.squares_to.targetoptions}
assert not given & {"_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"}
"""
NO_SHORT_LOAD = """
short = Cache._load_overload
Cache.load_overload = lambda self, kinds, context: context.refresh() or short(self, kinds, context)
del Cache._load_overload
"""
OTHER_SHORT_LOAD = NO_SHORT_LOAD + "Cache._load_overload = lambda self, one, two, three: None"
DISTANCES = [[5.0, 1.0]]  # the second goes round the period


def run(cache, change=""):
    """The distances, the count of kernels taken from the cache, and if the compiler was loaded."""
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(change=change)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_cached_kernel_needs_the_compiler_only_if_numbas_cache_has_changed(tmp_path):
    assert run(tmp_path) == [DISTANCES, 0, True]
    assert run(tmp_path) == [DISTANCES, 1, False]
    assert run(tmp_path, NO_SHORT_LOAD) == [DISTANCES, 1, True]
    assert run(tmp_path, OTHER_SHORT_LOAD) == [DISTANCES, 1, True]


def test_kernels_compile_and_are_cached_without_the_undocumented_options(tmp_path):
    assert run(tmp_path, NO_OPTIONS) == [DISTANCES, 0, True]
    assert run(tmp_path, NO_OPTIONS) == [DISTANCES, 1, True]


def test_kernels_run_with_nowhere_to_cache_them(tmp_path):
    assert run(tmp_path, "CacheImpl._locator_classes = []") == [DISTANCES, 0, True]
    assert not list(tmp_path.iterdir())
