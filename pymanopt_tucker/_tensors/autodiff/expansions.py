"""Second derivatives of a form as sums of its values and gradients, by multilinearity.

These take d + 1 passes in place of one, but a library can differentiate them in turn.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

Parts = Sequence[Any]


def jvp(values: Callable[[Parts], Any], parts: Parts, velocities: Parts) -> Any:
    return sum(map(values, _with_one_velocity(parts, velocities)))


def hessian(vjp: Callable[[Parts], Parts], parts: Parts, velocities: Parts) -> list[Any]:
    terms = list(map(vjp, _with_one_velocity(parts, velocities)))
    # The gradient in one part does not depend on that part.
    return [
        sum((term[k] for term in terms[:k] + terms[k + 1 :]), 0 * terms[k][k])
        for k in range(len(parts))
    ]


def _with_one_velocity(parts: Parts, velocities: Parts) -> Iterator[Parts]:
    return ([*parts[:k], velocity, *parts[k + 1 :]] for k, velocity in enumerate(velocities))
