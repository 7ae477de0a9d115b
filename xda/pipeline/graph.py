"""Collecting the pipeline's steps in a dask graph."""

import uuid
from collections.abc import Callable, Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from xda.pipeline.repetition import Repetition
from xda.pipeline.tasks import Blocks, Chunks, Index, Promise, Tasks


class Graph(Tasks):
    """Tasks of one name form a layer, until something is built on it.

    Names are random: hashing a million observations would take longer than building the graph.
    """

    lazy = True

    def __init__(self) -> None:
        self._layers: dict[str, Any] = {}
        self._needs: dict[str, set[str]] = {}
        self._open: dict[str, str] = {}
        self._homes: dict[Any, str] = {}  # the layers of keys that do not name theirs

    def add(self, name: str, function: Callable[..., Any], *arguments: Any) -> Promise:
        return self._enter(name, lambda key: Task(key, function, *map(_nested, arguments)))

    def share(self, value: Any) -> Promise:
        return self._enter("input", lambda key: DataNode(key, value))

    def _enter(self, name: str, node: Callable[[Any], Any]) -> Promise:
        layer = self._open.get(name) or self._open.setdefault(name, self._new_layer(name))
        key = (layer, len(self._layers[layer]))
        task = self._layers[layer][key] = node(key)
        self._needs[layer].update(self._homes.get(each) or each[0] for each in task.dependencies)
        return TaskRef(key)

    def _new_layer(self, name: str) -> str:
        layer = f"xda-{name}-{uuid.uuid4().hex}"
        self._layers[layer], self._needs[layer] = {}, set()
        return layer

    def close(self) -> None:
        """Start new layers, so that a step that comes again cannot make a cycle of layers."""
        self._open.clear()

    def _graph(self, top: str) -> HighLevelGraph:
        self.close()
        wanted, waiting = {top}, [top]
        while waiting:
            fresh = self._needs[waiting.pop()] - wanted
            wanted |= fresh
            waiting += fresh
        for name in wanted:
            if isinstance(self._layers[name], dict):
                self._layers[name] = MaterializedLayer(self._layers[name])
        needs = {name: self._needs[name] for name in wanted}
        return HighLevelGraph({name: self._layers[name] for name in wanted}, needs)

    def _delayed(self, promise: Promise) -> Delayed:
        return Delayed(promise.key, self._graph(promise.key[0]), layer=promise.key[0])

    def compute(self, promise: Promise) -> Any:
        return self._delayed(promise).compute()

    def cut(self, array: Any, chunks: Chunks | None = None, after: Promise = None) -> Blocks:
        if not isinstance(array, da.Array):
            array, after = da.from_array(np.asarray(array), chunks or -1, name=False), None
        if chunks is not None:
            array = array.rechunk(chunks)
        graph = array.__dask_graph__()
        self._layers |= graph.layers
        self._needs |= graph.dependencies
        if after is None:
            return Blocks(array.chunks, lambda index: TaskRef((array.name, *index)))
        layer = self._new_layer("read")
        self._needs[layer] |= {after.key[0], *array.__dask_layers__()}
        again = Repetition(array, after, layer)
        self._layers[layer] |= again.shared
        self._homes |= dict.fromkeys([*again.shared, *again.external], layer)
        return Blocks(array.chunks, lambda index: again.node((array.name, *index)))

    def join(self, blocks: Mapping[Index, Promise], chunks: Chunks, dtype: DTypeLike) -> Any:
        layer = self._new_layer("result")
        for index, promise in blocks.items():
            self._layers[layer][layer, *index] = Alias((layer, *index), promise.key)
            self._needs[layer].add(promise.key[0])
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(self._graph(layer), layer, chunks, meta=meta)


def _nested(argument: Any) -> Any:
    return List(*map(_nested, argument)) if type(argument) is list else argument
