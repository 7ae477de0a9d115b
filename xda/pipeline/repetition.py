"""A lazy array's tasks, to be run a second time.

The background is needed for H and, much later, for the update. Left to itself, dask would hold
every block in between. (Its own cure, `bind`, loses the keys of some kinds of layer.)
"""

from collections import Counter
from typing import Any

import dask.array as da
from dask._task_spec import convert_legacy_graph
from dask.core import toposort
from dask.task_spec import Alias, Task, TaskRef

_DEEPEST = 20  # of nested tasks, which are run by recursion


class Repetition:
    """A block's own tasks are nested in the task that needs it, so no scheduler can run ahead.

    Tasks that serve several blocks are copied under new keys, and wait for `after`. Data that is
    given or persisted is not copied.
    """

    def __init__(self, array: da.Array, after: TaskRef, layer: str) -> None:
        given = dict(array.__dask_optimize__(array.__dask_graph__(), array.__dask_keys__()))
        nodes = convert_legacy_graph(given)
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
                self.shared[new] = Task(new, _first, node, after)
                node = Alias(new)
            self._stand_ins[key] = node
        self.shared |= {key: each for key, each in given.items() if key not in self._stand_ins}

    def node(self, key: Any) -> Any:
        """What to pass to a task in place of this block."""
        return self._stand_ins.get(key, TaskRef(key))


def _first(value: Any, _: Any) -> Any:
    return value
