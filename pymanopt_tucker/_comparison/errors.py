"""How far an iterate is from the truth."""

from collections.abc import Callable
from math import hypot
from typing import Any, NamedTuple

import numpy as np
from pymanopt.manifolds import Product

from .._manifolds.fixed_rank import FixedRankTucker
from .._manifolds.product import components_of, holds_tensor
from .._support.arrays import norm
from .._tensors.hosvd import finite_tensor
from .._tensors.tucker import TuckerTensor

_NEAR = 1e-6  # a distance at which an arccosine has only four digits left


class ErrorMeasure(NamedTuple):
    """A function from a point to its error, and what the axis of a plot calls that error."""

    at: Callable[[Any], float]
    name: str


def error_against(truth: Any, manifold: Any, start: Any) -> ErrorMeasure:
    """Return the measure of error that suits a manifold, once `truth` is known to fit it.

    Tucker tensors have a relative error, which on a product is that of all the tensors together.
    Other manifolds need have no origin to be relative to, so there the error is a distance.
    """
    if truth is None:
        return ErrorMeasure(lambda point: np.nan, "error")
    if not holds_tensor(manifold):
        _require_distance(truth, manifold, start)
        return ErrorMeasure(lambda x: _distance(manifold, x, truth), "distance to the truth")
    truths = _truth_of_each_tensor(truth, manifold)
    size = hypot(*(x.norm() if isinstance(x, TuckerTensor) else norm(x) for x in truths.values()))
    if size == 0:
        raise ValueError("truth is zero, so errors relative to it are not defined.")

    def relative_error(point: Any) -> float:
        points = point if isinstance(manifold, Product) else [point]
        return hypot(*(TuckerTensor(*points[k]).distance(x) for k, x in truths.items())) / size

    return ErrorMeasure(relative_error, "relative error")


def _distance(manifold: Any, point: Any, truth: Any) -> float:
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


def _require_distance(truth: Any, manifold: Any, start: Any) -> None:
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


def _truth_of_each_tensor(truth: Any, manifold: Any) -> dict[int, Any]:
    """Return the true tensors, by the positions of their manifolds among the components."""
    components = components_of(manifold)
    shapes = {k: m.shape for k, m in enumerate(components) if isinstance(m, FixedRankTucker)}
    if isinstance(manifold, Product) and isinstance(truth, list) and len(truth) == len(components):
        truths = {k: finite_tensor(truth[k]) for k in shapes}
    elif len(shapes) == 1:
        truths = dict.fromkeys(shapes, finite_tensor(truth))
    else:
        raise TypeError(f"truth needs to be a list, with an item for each component of {manifold}.")
    for k, tensor in truths.items():
        if tensor.shape != shapes[k]:
            raise ValueError(f"truth has shape {tensor.shape}, but the manifold has {shapes[k]}.")
    return truths
