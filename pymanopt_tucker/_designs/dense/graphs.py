"""Dask's task graphs: the one that makes the covariates, and our tasks on top of it."""

from collections.abc import Callable, Sequence
from typing import Any
from uuid import uuid4

import dask.array
from dask.blockwise import optimize_blockwise
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

Key = tuple[Any, ...]
_FAN_IN = 8  # terms in one task of a sum


def optimized(array: dask.array.Array) -> HighLevelGraph:
    """The graph of an array, culled and fused as `compute` would, but with its annotations kept.

    Annotations, such as retries and workers, belong to layers, and fusing single tasks drops them.
    Yet only that fusion passes a crop on to the read of a store. So tasks are fused where one set
    of annotations serves them all, and otherwise only layers are.
    """
    keys = list(flatten(array.__dask_keys__()))
    graph = array.__dask_graph__()
    annotations = _common_annotations(graph)
    if annotations is None:
        return optimize_blockwise(graph, keys=keys).cull(set(keys))
    tasks = dict(array.__dask_optimize__(graph, keys))
    # Dask leaves out the futures of a persisted array, whose keys our tasks would take for data.
    tasks |= {key: graph[key] for key in keys if key not in tasks}
    layer = MaterializedLayer(tasks, annotations=annotations)
    return HighLevelGraph({array.name: layer}, {array.name: set()})


def _common_annotations(graph: HighLevelGraph) -> dict[str, Any] | None:
    """The annotations that all layers share, or `None` if they differ in more than retries.

    Of the retries, the largest number is taken.
    """
    each = [dict(layer.annotations or {}) for layer in graph.layers.values()]
    if any(callable(value) for annotations in each for value in annotations.values()):
        return None  # a function of the keys, which fusion renames
    retries = max(annotations.pop("retries", 0) for annotations in each)
    if any(annotations != each[0] for annotations in each):
        return None
    return each[0] | {"retries": retries} if retries else each[0]


class Graph:
    """Our tasks, written directly, as `dask.delayed` costs more per task than most take to run.

    Args:
        sources: The graphs whose keys the tasks take as inputs.
        label: The name of the work, as Dask's dashboard shows it.
    """

    def __init__(self, sources: Sequence[HighLevelGraph], label: str) -> None:
        self.tasks: dict[Key, Any] = {}
        self._sources, self._label, self._token = sources, label, uuid4().hex

    def task(self, function: Callable[..., Any], *inputs: Key, stage: str = "block") -> Key:
        """Add a task, and return its key."""
        # The scheduler learns durations by the words of a key, and moves data according to them.
        key = (f"{self._label}_{stage}-{self._token}", len(self.tasks))
        self.tasks[key] = (function, *inputs)
        return key

    def tree(self, combine: Callable[..., Any], keys: list[Key]) -> Key:
        """Add tasks that combine these results in a fixed order, and return the last one's key."""
        while len(keys) > 1:
            groups = [keys[at : at + _FAN_IN] for at in range(0, len(keys), _FAN_IN)]
            keys = [self.task(combine, *g, stage="sum") if len(g) > 1 else g[0] for g in groups]
        return keys[0]

    def whole(self, name: str = "") -> HighLevelGraph:
        """These tasks as one layer, on top of the sources' layers."""
        name, below = name or self._token, HighLevelGraph.merge(*self._sources)
        return HighLevelGraph(
            {**below.layers, name: self.tasks},
            {**below.dependencies, name: set(below.layers)},
        )
