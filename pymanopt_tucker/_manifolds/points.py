"""Points of any manifold: one of this package's, one of Pymanopt's, or a `Product` of those."""

from collections.abc import Callable, Iterator, Sequence
from threading import Lock
from typing import Any

import numpy as np
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from .._support.arrays import Array
from .._support.fields import complex_view, is_complex, real_view
from .._tensors.algebra import flatten, unflatten
from .._tensors.train import TensorTrain
from .._tensors.tucker import TuckerTensor
from .array_frame import array_frame_at
from .base import Tensor, TensorManifold
from .frame import Frame, Point, Vector
from .parts_frame import parts_frame_at
from .product import ProductFrame

Kinds = type | tuple[type, ...]

_GLOBAL_STATE = Lock()  # held while NumPy's global random state is borrowed


def frame_at(manifold: Manifold, point: Any, *, geodesic: bool = False) -> Frame:
    """Return a new frame, of the kind that suits the manifold. See `ArrayFrame` for `geodesic`."""
    if isinstance(manifold, TensorManifold):
        return manifold.frame_at(point)
    if not isinstance(manifold, Product):
        at = array_frame_at if manifold.num_values == 1 else parts_frame_at
        return at(manifold, point, geodesic)
    frames = [frame_at(*pair, geodesic=geodesic) for pair in zip(manifold.manifolds, point)]
    return ProductFrame(frames, type(manifold.zero_vector([frame.point for frame in frames])))


def components_of(manifold: Manifold) -> Sequence[Manifold]:
    """Return the manifolds in a product. Any other manifold is a product of one."""
    return manifold.manifolds if isinstance(manifold, Product) else [manifold]


def tensor_manifolds(manifold: Manifold) -> dict[int, TensorManifold]:
    """Return the components that are manifolds of tensors, by their positions."""
    components = enumerate(components_of(manifold))
    return {k: each for k, each in components if isinstance(each, TensorManifold)}


def tensors_in(manifold: Manifold, point: Any) -> list[Tensor]:
    """Return the components of a point, or of a vector, that belong to manifolds of tensors."""
    parts = point if isinstance(manifold, Product) else [point]
    return [parts[k] for k in tensor_manifolds(manifold)]


def checked_point(manifold: Manifold, point: Any) -> Point:
    """Return a user's point, with each tensor in it put on its manifold.

    The tensors may be in any form that `as_point` takes. Points of other manifolds are left as they
    are, for `frame_at` to check.
    """
    if isinstance(manifold, TensorManifold):
        return manifold.as_point(point)
    if not isinstance(manifold, Product):
        return point
    count = len(manifold.manifolds)
    is_list = isinstance(point, list | tuple) and not isinstance(point, TuckerTensor | TensorTrain)
    if not is_list or len(point) != count:
        raise ValueError(
            f"A point of this product is a list of {count} points, one for each of its manifolds."
        )
    return _mapped(_tensor_on, TensorManifold, manifold, point)


def _tensor_on(manifold: TensorManifold, tensor: Any) -> Point:
    """Return the tensor as a point of the manifold.

    One that already is a point keeps its own factors, because a cost on a product may depend on
    them.
    """
    if isinstance(tensor, tuple) and list(map(np.shape, tensor)) == manifold.part_shapes:
        return manifold.frame_at(tensor).point
    return manifold.as_point(tensor)


def rescaled(manifold: Manifold, point: Point, factor: float, kinds: Kinds) -> Point:
    """Return the point with its components on some kinds of manifold multiplied by a factor."""
    return _mapped(lambda _, part: factor * part, kinds, manifold, point)


def _mapped(function: Callable[..., Point], kinds: Kinds, manifold: Manifold, point: Any) -> Point:
    """Return the point with `function(manifold, part)` for its parts on some kinds of manifold."""
    if isinstance(manifold, Product):
        return [_mapped(function, kinds, *pair) for pair in zip(manifold.manifolds, point)]
    return function(manifold, point) if isinstance(manifold, kinds) else point


def random_point(manifold: Manifold, rng: np.random.Generator) -> Point:
    """Return a random point that depends on `rng` alone."""
    if isinstance(manifold, Product):
        return [random_point(each, rng) for each in manifold.manifolds]
    if isinstance(manifold, TensorManifold):
        return manifold.random_tensor(rng)
    # Pymanopt's manifolds draw from NumPy's global state, which is the user's.
    with _GLOBAL_STATE:
        state = np.random.get_state()  # noqa: NPY002
        try:
            np.random.seed(rng.integers(2**32))  # noqa: NPY002
            return manifold.random_point()
        finally:
            np.random.set_state(state)  # noqa: NPY002


def arrays_of(value: Any, like: Point | None = None) -> list[Array]:
    """Return the arrays of a point or a vector in one list, as a user's function takes them.

    A user's function may return an array as a list, which only a point `like` it can tell.
    """
    form = value if like is None else like
    if not isinstance(form, list | tuple):
        return [value]
    return [array for pair in zip(value, form) for array in arrays_of(*pair)]


def real_vector(arrays: Sequence[Array]) -> Array:
    """Return the entries of arrays as one vector, a complex one as its real and imaginary parts."""
    return flatten(real_view(np.ravel(array)) for array in arrays)


def shaped_like(entries: Array, arrays: Sequence[Array]) -> list[Array]:
    """Invert `real_vector`: cut a vector into arrays of the shapes and kinds of the given ones."""
    parts = unflatten(entries, (real_view(np.ravel(array)) for array in arrays))
    return [
        (complex_view(part) if is_complex(array) else part).reshape(array.shape)
        for part, array in zip(parts, arrays)
    ]


def regrouped(arrays: Iterator[Array], like: Point) -> Vector:
    """Invert `arrays_of`: draw the arrays of a value that has the form of the point `like`."""
    if not isinstance(like, list | tuple):
        return next(arrays)
    return [regrouped(arrays, part) for part in like]
