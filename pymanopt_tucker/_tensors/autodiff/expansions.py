"""Derivatives of a form as sums of its own values and gradients, by the product rule.

A form is linear in each part, so its derivative is the sum of its values with one part at a time
replaced by its velocity. That takes d + 1 passes where the form's own `jvp` and `hessian` take one.
But it uses only primitives of the library, which can therefore differentiate the result in turn.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

Parts = Sequence[Any]


def jvp(values: Callable[[Parts], Any], parts: Parts, velocities: Parts) -> Any:
    """The derivative of the values along the velocities."""
    return sum(map(values, _with_one_velocity(parts, velocities)))


def hessian(vjp: Callable[[Parts], Parts], parts: Parts, velocities: Parts) -> list[Any]:
    """The derivative of the gradient `vjp` along the velocities."""
    terms = list(map(vjp, _with_one_velocity(parts, velocities)))
    # The gradient in one part does not depend on that part.
    return [
        sum((term[k] for term in terms[:k] + terms[k + 1 :]), 0 * terms[k][k])
        for k in range(len(parts))
    ]


def _with_one_velocity(parts: Parts, velocities: Parts) -> Iterator[Parts]:
    return ([*parts[:k], velocity, *parts[k + 1 :]] for k, velocity in enumerate(velocities))
