"""The Euclidean derivatives of a cost at one point, with a `Tap` on each of its forms."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import autograd
import numpy as np
from autograd.builtins import list as traced_list

from ..._tensors.autodiff.backends import Substitute, substituting
from ..._tensors.autodiff.forms import Form
from .plain import PlainModel
from .taps import Tap


class Trace:
    """In any backend. Each product with the Hessian runs the cost again, on the same taps.

    Attributes:
        taps: One for each form, in the order in which the cost evaluates them.
        partials: The gradient.
    """

    def __init__(self, model: PlainModel) -> None:
        self._problem, self._points = model.problem, model.points
        # The model holds this trace. A circle would keep both until the next collection.
        self._call = PlainModel(model.problem, model.frame).call
        self.taps: list[Tap] = []
        with substituting(self._tapping()):
            self.partials = self._differentiate()

    def hessian(self, velocities: Sequence[Any]) -> Sequence[Any]:
        """The change of the gradient along the velocities, as the taps let it through."""
        with substituting(self._tapping()):
            return self._call(self._problem.euclidean_hessian, self._points, velocities)

    def _differentiate(self) -> Sequence[Any]:
        return self._call(self._problem.euclidean_gradient, self._points)

    def _tapping(self) -> Substitute:
        positions = count()

        def tap(form: Form) -> Tap:
            if (position := next(positions)) == len(self.taps):
                self.taps.append(Tap(form))
            self.taps[position].awaits_slopes = True
            return self.taps[position]

        return tap


class AutogradTrace(Trace):
    """Records the gradient's graph once. A product is then one pass back through it."""

    _backward: Callable[[Any], Any]

    def hessian(self, velocities: Sequence[Any]) -> Sequence[Any]:
        return self._grouped(self._backward(_flattened(velocities)))

    def _differentiate(self) -> Sequence[Any]:
        def gradient(arguments: Any) -> Any:
            points = self._grouped(list(arguments))
            return traced_list(_flattened(self._call(self._problem.euclidean_gradient, points)))

        self._backward, partials = autograd.make_vjp(gradient)(_flattened(self._points))
        return self._grouped(partials)

    def _grouped(self, arguments: Sequence[Any]) -> list[Any]:
        rest = iter(arguments)
        return [
            next(rest) if isinstance(point, np.ndarray) else [next(rest) for _ in point]
            for point in self._points
        ]


def _flattened(groups: Sequence[Any]) -> list[Any]:
    return [x for group in groups for x in (group if isinstance(group, list | tuple) else [group])]
