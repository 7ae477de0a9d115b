"""Steps on the blocks of an array, run at once. The pipeline's `Graph` collects them for dask."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xda.labelled import Variable
from xda.state.space import Layout

type Chunks = tuple[tuple[int, ...], ...]
type Index = tuple[int, ...]
type Promise = Any  # a value, or a reference to the task that will give it


@dataclass(frozen=True)
class Blocks:
    chunks: Chunks
    at: Callable[[Index], Promise]

    def members(self, index: Index) -> list[Promise]:
        """The blocks along the first axis at this index of the others.

        Along an axis that the array was only broadcast over, there is one block for all.
        """
        within = [i * (len(sizes) > 1) for i, sizes in zip(index, self.chunks[1:], strict=True)]
        return [self.at((member, *within)) for member in range(len(self.chunks[0]))]


class Tasks:
    lazy = False

    def add(self, name: str, function: Callable[..., Any], *arguments: Any) -> Promise:
        """The function's result. Promises may be arguments, or sit in (nested) lists."""
        return function(*arguments)

    def add_small(self, name: str, function: Callable[..., Any], *arguments: Any) -> Promise:
        """The same for a quick step that takes a part of something large, for one other task."""
        return function(*arguments)

    def share(self, value: Any) -> Promise:
        """A value that many tasks need, to be held once."""
        return value

    def close(self) -> None:
        """Mark the end of a stage."""

    def compute(self, promise: Promise) -> Any:
        return promise

    def cut(self, array: Any, chunks: Chunks | None = None, after: Promise = None) -> Blocks:
        """An array's blocks: its own, or in these chunks. None is read before `after` is done."""
        whole = np.asarray(array)
        return Blocks(tuple((size,) for size in whole.shape), lambda _: whole)

    def join(self, blocks: Mapping[Index, Promise], chunks: Chunks, dtype: DTypeLike) -> Any:
        (whole,) = blocks.values()
        return whole


def first_of(value: Any, _: Any) -> Any:
    """As a task, it holds a value back until something else is done."""
    return value


def joined(parts: list[Any]) -> Any:
    """Blocks of members, as one."""
    return np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)


def alongside(
    tasks: Tasks, layout: Layout, variable: Variable, chunks: Chunks, after: Promise = None
) -> Blocks:
    """The blocks of a variable that broadcasts against a field in these chunks."""
    array = layout.arranged(variable)
    own = [sizes if size > 1 else (1,) for size, sizes in zip(array.shape, chunks, strict=True)]
    return tasks.cut(array, ((array.shape[0],), *own[1:]), after)
