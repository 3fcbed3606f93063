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

_NEAR = 1e-6  # a distance at which an arccosine has only four digits left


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
    if not (tensors := tensor_manifolds(manifold)):
        _require_distance(truth, manifold, start)
        return ErrorMeasure(lambda x: _distance(manifold, x, truth), "distance to the truth")
    truths = _true_tensors(truth, manifold)
    size = hypot(*(norm(x) if isinstance(x, np.ndarray) else x.norm() for x in truths))
    if size == 0:
        raise ValueError("truth is zero, so errors relative to it are not defined.")

    def relative_error(point: Point) -> float:
        triples = zip(tensors.values(), tensors_in(manifold, point), truths)
        return hypot(*(each.dist(tensor, x) for each, tensor, x in triples)) / size

    return ErrorMeasure(relative_error, "relative error")


def _distance(manifold: Manifold, point: Any, truth: Any) -> float:
    """Return `manifold.dist`, resolved down to rounding.

    Pymanopt takes the distances on spheres and between subspaces from an arccosine, whose rounding
    error of about 3e-8 would hide that a target was reached. Between points that are so near, the
    tangent part of their difference has the same length, and no such error.
    """
    if isinstance(manifold, Product):
        return hypot(*map(_distance, manifold.manifolds, point, truth))
    distance = float(manifold.dist(point, truth))
    if not (distance < _NEAR and isinstance(point, np.ndarray)):
        return distance
    length = float(manifold.norm(point, manifold.projection(point, truth - point)))
    return length if length < _NEAR else distance  # on a quotient, near points may differ widely


def _require_distance(truth: Any, manifold: Manifold, start: Point) -> None:
    if _shapes_of(truth, like=start) != _shapes_of(start, like=start):
        raise TypeError(
            f"truth needs to be a point of the {manifold}, of shape "
            f"{_shapes_of(start, like=start)}, but is a {type(truth).__name__} of another shape."
        )
    try:
        manifold.dist(start, truth)
    except NotImplementedError as error:
        raise TypeError(
            f"The {manifold} has no dist, so errors cannot be measured on it. Give None as the "
            "truth, and compare the costs."
        ) from error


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
