"""The one loop over a block's columns: in batches of tiles, on several threads."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.search import Neighbours, Tree

# A batch is large enough to hide Python's share, and small enough to stay in the cache.
_MOST_TILES = 384
_LEAST_TILES = 8  # fewer would read the state in runs too short for the memory
_MOST_VECTORS = 65_536  # of 64 bytes


def in_parallel[Job](work: Callable[[Job], object], jobs: Sequence[Job], threads: int) -> None:
    if threads < 2 or len(jobs) < 2:
        for job in jobs:
            work(job)
        return
    pool = ThreadPoolExecutor(min(threads, len(jobs)), "xda")
    try:
        list(pool.map(work, jobs))
    finally:
        pool.shutdown(cancel_futures=True)  # so that an error or Ctrl-C stops the rest


def sweep(tiles: Integers, size: int, threads: int, work: Callable[[Integers], object]) -> None:
    """Call `work` on batches of tiles (tile, lane), which hold `size` numbers for each column."""
    # Once it has freed a block this large, glibc keeps the batches' memory instead of handing it
    # back and faulting it in again for each.
    np.empty(31 << 20, np.uint8)
    fitting = max(_MOST_VECTORS // size, min(_LEAST_TILES, 4 * _MOST_VECTORS // size))
    threads = threads if len(tiles) * size > 4096 else 1  # starting threads takes longer
    in_parallel(work, _batches(tiles, max(min(_MOST_TILES, fitting), 1), threads), threads)


def _batches(tiles: Integers, most: int, threads: int) -> list[Integers]:
    """The last ones are smaller, so that the threads end together."""
    batches, least = [], min(most // 16, len(tiles) // threads) + 1
    while len(tiles):
        count = min(max(len(tiles) // (2 * threads), least), most) if threads > 1 else most
        batches.append(tiles[:count])
        tiles = tiles[count:]
    return batches


def sites_of(points: Floats, tiles: Integers) -> Floats:
    """(tile, axis, lane). Spare lanes repeat the first."""
    return np.ascontiguousarray(points[np.where(tiles >= 0, tiles, tiles[:, :1])].swapaxes(1, 2))


def neighbourhoods(
    tree: Tree, points: Floats, tiles: Integers, reach: float, most: int | None = None
) -> Iterator[tuple[Integers, Neighbours]]:
    """The tiles with their observations, in as many parts as the search answers in."""
    sites = sites_of(points, tiles)
    while len(tiles):
        near = tree.near(sites, reach, most)
        yield tiles[: near.tiles], near
        tiles, sites = tiles[near.tiles :], sites[near.tiles :]


def available_threads() -> int:
    """The cores this process may use, less if the usual settings say so; one in a dask worker."""
    if (distributed := sys.modules.get("distributed")) is not None:
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")]
    if (dask := sys.modules.get("dask")) is not None:
        limits.append(str(dask.config.get("num_workers", "")))
    return min([cores or 1, *(int(limit) for limit in limits if limit.isdigit() and int(limit))])
