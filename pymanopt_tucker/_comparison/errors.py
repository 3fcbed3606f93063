"""How far an iterate is from the truth."""

from collections.abc import Callable
from math import hypot
from typing import Any, NamedTuple

import numpy as np
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from .._manifolds.base import Tensor
from .._manifolds.frame import Point
from .._manifolds.points import components_of, tensor_manifolds, tensors_in
from .._support.arrays import Array, norm
from .._tensors.tucker import TuckerTensor
from .distances import distance


class ErrorMeasure(NamedTuple):
    """A function from a point to its error, and what the axis of a plot calls that error."""

    at: Callable[[Point], float]
    name: str


def error_against(truth: Any, manifold: Manifold, start: Point) -> ErrorMeasure:
    """Return the measure of error that suits a manifold, once `truth` is known to fit it.

    Tensors have a relative error, which on a product is that of all the tensors together.
    Other manifolds need have no origin to be relative to, so there the error is a distance.
    """
    if truth is None:
        return ErrorMeasure(lambda point: np.nan, "error")
    if callable(truth):
        return _own_error(truth, start)
    if not (tensors := tensor_manifolds(manifold)):
        _require_point(truth, manifold, start)
        return ErrorMeasure(lambda x: distance(manifold, x, truth), "distance to the truth")
    truths = _true_tensors(truth, manifold)
    size = hypot(*(norm(x) if isinstance(x, np.ndarray) else x.norm() for x in truths))
    if size == 0:
        raise ValueError("truth is zero, so errors relative to it are not defined.")

    def relative_error(point: Point) -> float:
        triples = zip(tensors.values(), tensors_in(manifold, point), truths)
        return hypot(*(each.dist(tensor, x) for each, tensor, x in triples)) / size

    return ErrorMeasure(relative_error, "relative error")


def _own_error(function: Callable[[Point], Any], start: Point) -> ErrorMeasure:
    """Return the user's measure, once it has given a number at the start."""
    first = function(start)
    if np.ndim(first) or np.asarray(first).dtype.kind not in "fiu" or not 0 <= first < np.inf:
        raise ValueError(
            "A function as the truth must return the error of a point, as one finite number that "
            f"is not negative, but at the start it returned {first!r}."
        )
    return ErrorMeasure(lambda point: float(function(point)), "error")


def _require_point(truth: Any, manifold: Manifold, start: Point) -> None:
    if _shapes_of(truth, like=start) != _shapes_of(start, like=start):
        raise TypeError(
            f"truth needs to be a point of the {manifold}, of shape "
            f"{_shapes_of(start, like=start)}, but is a {type(truth).__name__} of another shape."
        )


def _shapes_of(point: Any, like: Any) -> Any:
    """Return the shape of a point that is one array, or the shapes of its parts."""
    if isinstance(like, tuple | list) and isinstance(point, tuple | list):
        return list(map(_shapes_of, point, like)) if len(point) == len(like) else None
    return None if isinstance(point, TuckerTensor) else np.shape(point)


def _true_tensors(truth: Any, manifold: Manifold) -> list[Tensor | Array]:
    """Return the truth for each manifold of tensors among the components."""
    tensors, count = tensor_manifolds(manifold), len(components_of(manifold))
    if isinstance(manifold, Product) and isinstance(truth, list) and len(truth) == count:
        truths = tensors_in(manifold, truth)
    elif len(tensors) == 1:
        truths = [truth]
    else:
        raise TypeError(f"truth needs to be a list, with an item for each component of {manifold}.")
    return [each.as_tensor(x, "truth") for each, x in zip(tensors.values(), truths)]
