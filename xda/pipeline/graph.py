"""Collecting the pipeline's steps in a dask graph."""

import sys
import uuid
from collections import Counter
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.core import toposort
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from xda.state.tasks import Blocks, Chunks, Index, Promise, Tasks, first_of

_DEEPEST = 20  # of nested tasks, which are run by recursion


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

    def add_small(self, name: str, function: Callable[..., Any], *arguments: Any) -> Promise:
        """On a cluster it runs where the large thing is. Here it waits inside the task that needs
        it, or all the parts would be cut and held ahead of time.
        """
        if _is_on_cluster():
            return self.add(name, function, *arguments)
        return Task(None, function, *map(_nested, arguments))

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
        again = _SecondRead(array, after, layer)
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


def _is_on_cluster() -> bool:
    """Whether dask would now compute there. A client that starts later works too."""
    return isinstance(getattr(get_scheduler(), "__self__", None), _clients())


def _clients() -> tuple[type, ...]:
    return (sys.modules["distributed"].Client,) if "distributed" in sys.modules else ()


def _nested(argument: Any) -> Any:
    return List(*map(_nested, argument)) if type(argument) is list else argument


class _SecondRead:
    """A lazy array's tasks, to be run a second time.

    The background is needed for H and, much later, for the update. Left to itself, dask would hold
    every block in between. (Its own cure, `bind`, loses the keys of some kinds of layer.)

    A block's own tasks are nested in the task that needs it, so no scheduler can run ahead. Tasks
    that serve several blocks are copied under new keys, and wait for `after`. Data that is given
    or persisted is not copied.
    """

    def __init__(self, array: da.Array, after: TaskRef, layer: str) -> None:
        given = dict(array.__dask_optimize__(array.__dask_graph__(), array.__dask_keys__()))
        nodes = {key: as_node(key, each, given) for key, each in given.items()}
        needs = {key: node.dependencies - {key} for key, node in nodes.items()}
        uses = Counter(each for own in needs.values() for each in own)
        self.external = [key for key in uses if key not in given]
        self.shared: dict[Any, Any] = {}
        self._stand_ins: dict[Any, Any] = {}
        depth: dict[Any, int] = {}
        for key in toposort(
            nodes, dependencies={k: own & nodes.keys() for k, own in needs.items()}
        ):
            inputs = {each: self._stand_ins[each] for each in needs[key] if each in self._stand_ins}
            if not (isinstance(nodes[key], Task) or inputs):
                continue
            node = nodes[key].substitute(inputs)
            depth[key] = 1 + max((depth[each] for each in inputs), default=0)
            if uses[key] > 1 or depth[key] > _DEEPEST:
                new, depth[key] = (layer, len(self.shared)), 0
                self.shared[new] = Task(new, first_of, node, after)
                node = Alias(new)
            self._stand_ins[key] = node
        self.shared |= {key: each for key, each in given.items() if key not in self._stand_ins}

    def node(self, key: Any) -> Any:
        """What to pass to a task in place of this block."""
        return self._stand_ins.get(key, TaskRef(key))


def as_node(key: Any, entry: Any, keys: Container[Any]) -> GraphNode:
    """An entry of a graph, which dask's specification also allows to be a tuple, key or value."""
    parsed = _parsed(entry, keys, key)
    if isinstance(parsed, TaskRef):  # a cluster's futures are among these
        return Alias(key, parsed.key)
    return parsed if isinstance(parsed, GraphNode) else DataNode(key, parsed)


def _parsed(entry: Any, keys: Container[Any], key: Any = None) -> Any:
    """(function, *arguments) as a task, and a key as a reference, at any depth."""
    if type(entry) is tuple and entry and callable(entry[0]):
        return Task(key, entry[0], *(_parsed(each, keys) for each in entry[1:]))
    with suppress(TypeError):  # a tuple that holds a slice or an array has no hash
        if isinstance(entry, str | int | float | tuple) and entry in keys:
            return TaskRef(entry)
    if type(entry) in (list, tuple):
        parts = [_parsed(each, keys) for each in entry]
        if any(isinstance(each, GraphNode | TaskRef) for each in parts):
            return Task(key, _collected, type(entry), *parts)
    if type(entry) is dict and any(isinstance(v, GraphNode | TaskRef) for v in entry.values()):
        return Task(key, _collected, dict, *(List(*pair) for pair in entry.items()))
    return entry


def _collected(kind: Callable[[Any], Any], *parts: Any) -> Any:
    return kind(parts)
