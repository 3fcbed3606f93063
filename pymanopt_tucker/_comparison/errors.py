"""How far an iterate is from the truth."""

from collections.abc import Callable
from math import hypot
from typing import Any, NamedTuple

import numpy as np
from pymanopt.manifolds import Product

from .._manifold.fixed_rank import FixedRankTucker
from .._manifold.product import components_of, holds_tensor
from .._support.arrays import norm
from .._tensors.hosvd import finite_tensor
from .._tensors.tucker import TuckerTensor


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
        return ErrorMeasure(lambda x: float(manifold.dist(x, truth)), "distance to the truth")
    truths = _truth_of_each_tensor(truth, manifold)
    size = hypot(*(x.norm() if isinstance(x, TuckerTensor) else norm(x) for x in truths.values()))
    if size == 0:
        raise ValueError("truth is zero, so errors relative to it are not defined.")

    def relative_error(point: Any) -> float:
        points = point if isinstance(manifold, Product) else [point]
        return hypot(*(TuckerTensor(*points[k]).distance(x) for k, x in truths.items())) / size

    return ErrorMeasure(relative_error, "relative error")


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
