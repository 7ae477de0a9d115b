"""Collecting the pipeline's steps in a dask graph."""

import uuid
from collections.abc import Callable, Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from xda.analysis.tasks import Blocks, Chunks, Index, Promise, Tasks


class Graph(Tasks):
    """Tasks of one name form a layer, until something is built on it.

    Names are random: hashing a million observations would take longer than building the graph.
    """

    lazy = True

    def __init__(self) -> None:
        self._layers: dict[str, Any] = {}
        self._needs: dict[str, set[str]] = {}
        self._open: dict[str, str] = {}

    def add(self, name: str, function: Callable[..., Any], *arguments: Any) -> Promise:
        return self._enter(name, lambda key: Task(key, function, *map(_nested, arguments)))

    def share(self, value: Any) -> Promise:
        return self._enter("input", lambda key: DataNode(key, value))

    def _enter(self, name: str, node: Callable[[Any], Any]) -> Promise:
        layer = self._open.get(name) or self._open.setdefault(name, self._new_layer(name))
        key = (layer, len(self._layers[layer]))
        task = self._layers[layer][key] = node(key)
        self._needs[layer].update(each[0] for each in task.dependencies)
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
        renamed = {} if after is None else self._repeat(array, after)

        def at(index: Index) -> Promise:
            return TaskRef(renamed.get((array.name, *index), (array.name, *index)))

        return Blocks(array.chunks, at)

    def _repeat(self, array: da.Array, after: Promise) -> dict[Any, Any]:
        """Copy the array's tasks under new keys, the first of them waiting for `after`.

        Otherwise dask would hold every block from its first reading until the update. Data that is
        given or persisted is not copied. (dask's own `bind` loses keys of some kinds of layer.)
        """
        given = dict(array.__dask_optimize__(array.__dask_graph__(), array.__dask_keys__()))
        nodes = convert_legacy_graph(given)
        layer = self._new_layer("read")
        work = [key for key in nodes if _computes(nodes, key)]
        renamed = {key: (layer, number) for number, key in enumerate(work)}
        self._layers[layer].update((key, each) for key, each in given.items() if key not in renamed)
        self._needs[layer] |= {after.key[0], *array.__dask_layers__()}
        for key, new in renamed.items():
            inputs = {each: renamed[each] for each in nodes[key].dependencies if each in renamed}
            node = nodes[key].substitute(inputs, key=new)
            self._layers[layer][new] = node if inputs else Task(new, _first, node, after)
        return renamed

    def join(self, blocks: Mapping[Index, Promise], chunks: Chunks, dtype: DTypeLike) -> Any:
        layer = self._new_layer("result")
        for index, promise in blocks.items():
            self._layers[layer][layer, *index] = Alias((layer, *index), promise.key)
            self._needs[layer].add(promise.key[0])
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(self._graph(layer), layer, chunks, meta=meta)


def _nested(argument: Any) -> Any:
    return List(*map(_nested, argument)) if type(argument) is list else argument


def _computes(nodes: Mapping[Any, Any], key: Any) -> bool:
    node = nodes.get(key)
    if isinstance(node, Alias):
        return node.target != key and _computes(nodes, node.target)
    return isinstance(node, Task)


def _first(value: Any, _: Any) -> Any:
    return value
