"""The one loop that runs a method, for the optimizers and for the estimators.

A method is a generator: given a local model, it yields each step that it accepts, and returns a
`Stop` when it has no more. A `Descent` draws those steps one at a time, and keeps the latest
model, so that whoever runs it can stop after any step, or on Ctrl-C, and lose nothing.
"""

from collections.abc import Iterator
from typing import Generic, TypeVar, cast

from .gauss_newton import GaussNewton
from .model import LocalModel, Method, Step
from .stopping import Stop, require_defined
from .work import count

Model = TypeVar("Model", bound=LocalModel)


class Descent(Generic[Model]):
    """The run of a method from a model. Iterating over it takes steps, and yields each.

    Args:
        model: The model at the start, where the cost and its gradient must be finite.
        method: What takes the steps. The default is Gauss-Newton with adaptive damping.

    Attributes:
        model: The model at the latest point.
        stop: Why the run has ended, or `None` while it can go on.
    """

    def __init__(self, model: Model, method: Method | None = None) -> None:
        require_defined(model, "the start")
        count(cost=1, gradient=1)
        self.model = model
        self.stop: Stop | None = None
        self._steps = (method or GaussNewton())(model)

    def __iter__(self) -> Iterator[Step]:
        return self

    def __next__(self) -> Step:
        if self.stop is not None:
            raise StopIteration
        try:
            step = next(self._steps)
        except StopIteration as end:
            self.stop = end.value
            raise
        count(cost=step.cost_evaluations, gradient=1)
        self.model = cast(Model, step.model)
        return step
