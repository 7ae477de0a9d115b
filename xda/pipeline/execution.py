"""Computing a graph, here or on a cluster, while reporting progress."""

import ctypes
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import dask
from dask.callbacks import Callback

from xda.errors import XdaError, require
from xda.kernels.sweep import available_threads

type Progress = Callable[[int, int], None]  # blocks done, and in all
_M_ARENA_MAX = -8  # as in malloc.h


@contextmanager
def scheduler(address: str | None) -> Iterator[Any]:
    """A client of the cluster at this address, or None for threads on this machine."""
    # Fusing is done for each output alone, and would make two outputs compute a block twice.
    with dask.config.set({"optimization.fuse.active": False}):
        if address is None:
            with dask.config.set(scheduler="threads", num_workers=available_threads()):
                yield None
            return
        require("distributed", "distributed", "--scheduler")
        from distributed import Client

        try:
            client = Client(address, timeout=10)
        except (OSError, ValueError) as error:
            raise XdaError(
                f"No dask scheduler answers at {address!r} ({error}). Check the address, which "
                "looks like tcp://HOST:8786."
            ) from error
        with client:
            yield client


def _is_block(key: Any) -> bool:
    return isinstance(key, tuple) and str(key[0]).startswith(("xda-observe", "xda-update"))


def _block_counter(progress: Progress) -> Callback:
    done = total = 0

    def start(graph: Any, state: Any) -> None:
        nonlocal total
        total = sum(map(_is_block, state["dependencies"]))

    def count(key: Any, *_: Any) -> None:
        nonlocal done
        if _is_block(key):
            done += 1
            progress(done, total)

    return Callback(start_state=start, posttask=count)


def _call_glibc(name: str, *arguments: int) -> None:
    with suppress(AttributeError, OSError, TypeError):  # other systems have no such call
        getattr(ctypes.CDLL(None), name)(*arguments)


def share_one_heap() -> None:
    """For a program, before it starts threads: each would keep up to 64 MB that it has freed."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


def _return_freed_memory() -> None:
    """glibc keeps what was freed in small pieces, though no block can use it."""
    _call_glibc("malloc_trim", 0)


def _after_task(key: Any, *_: Any) -> None:
    """Once the pieces of H(x) are joined. After every block it would cost more than it saves."""
    if isinstance(key, tuple) and str(key[0]).startswith(("xda-gather", "xda-solve")):
        _return_freed_memory()


def compute(work: Sequence[Any], client: Any, progress: Progress) -> Sequence[Any]:
    """All in one graph, so that the outputs share their blocks."""
    _return_freed_memory()
    if client is None:
        with _block_counter(progress), Callback(posttask=_after_task):
            return dask.compute(*work)  # type: ignore[attr-defined, no-any-return, no-untyped-call]
    from distributed import Future

    futures = client.compute(list(work))
    waiting = [each for each in futures if isinstance(each, Future)]
    while not all(each.done() for each in waiting):
        if failed := [each for each in waiting if each.status == "error"]:
            failed[0].result()
        progress(sum(each.done() for each in waiting), 0)
        time.sleep(0.2)
    return client.gather(futures)  # type: ignore[no-any-return]
