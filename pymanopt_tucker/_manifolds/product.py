"""Points and frames of a Pymanopt `Product`. Any other manifold is a product of one."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymanopt.manifolds import Product

from .._support.arrays import Array
from .._tensors.algebra import consecutive_slices
from .._tensors.tucker import TuckerTensor
from .array_frame import array_frame_at
from .fixed_rank import FixedRankTucker, frames_of
from .tucker_frame import TuckerFrame


class ProductFrame:
    """The coordinates of each component in turn, behind the methods of `Frame` that a step uses.

    Attributes:
        frames: The frame of each component.
        spans: Where each one's coordinates lie.
        point: A list, as Pymanopt has it.
    """

    def __init__(self, frames: Sequence[Any]) -> None:
        self.frames = list(frames)
        self.spans = consecutive_slices([frame.size for frame in frames])
        self.size = self.spans[-1].stop
        self.point = [frame.point for frame in frames]
        # As in a `TuckerFrame`: after a first block, each block is orthogonal to its basis.
        self.blocks, self.bases = [slice(0)], []
        for frame, span in zip(frames, self.spans):
            if isinstance(frame, TuckerFrame):
                start = span.start
                self.blocks += [slice(start + at.start, start + at.stop) for at in frame.blocks[1:]]
                self.bases += frame.bases

    @cached_property
    def position(self) -> Array:
        return np.concatenate([frame.position for frame in self.frames])

    def paired(self, coordinates: Array) -> list[tuple[Any, Array]]:
        """Each component's frame, with its share of the coordinates."""
        return [(frame, coordinates[span]) for frame, span in zip(self.frames, self.spans)]

    def constrain(self, coordinates: Array) -> Array:
        return np.concatenate([frame.constrain(part) for frame, part in self.paired(coordinates)])

    def moved(self, coordinates: Array) -> "ProductFrame":
        pairs = self.paired(coordinates)
        return ProductFrame([frame.moved(part) if part.any() else frame for frame, part in pairs])

    def moved_in_chart(self, coordinates: Array) -> "ProductFrame":
        pairs = self.paired(coordinates)
        return ProductFrame([frame.moved_in_chart(part) for frame, part in pairs])

    def transported(self, origin: "ProductFrame", vectors: Array) -> Array:
        """Rows of coordinates in a nearby frame, in this one."""
        triples = zip(self.frames, origin.frames, self.spans)
        return np.hstack([ours.transported(theirs, vectors[:, at]) for ours, theirs, at in triples])


def product_of(frame: Any) -> ProductFrame:
    """The frame if it is that of a product, and otherwise a product of it alone."""
    return frame if isinstance(frame, ProductFrame) else ProductFrame([frame])


def components_of(manifold: Any) -> Sequence[Any]:
    """The manifolds in a product."""
    return manifold.manifolds if isinstance(manifold, Product) else [manifold]


def holds_tensor(manifold: Any) -> bool:
    """Whether this is a `FixedRankTucker`, or a product with one."""
    return any(isinstance(each, FixedRankTucker) for each in components_of(manifold))


def checked_point(manifold: Any, point: Any) -> Any:
    """A user's point, with each Tucker tensor in it put on its manifold.

    The tensors may be in any form that `as_point` takes. Points of other manifolds are left as they
    are, for `frame_at` to check.
    """
    if isinstance(manifold, FixedRankTucker):
        return manifold.as_point(point)
    if not isinstance(manifold, Product):
        return point
    count = len(manifold.manifolds)
    is_list = isinstance(point, list | tuple) and not isinstance(point, TuckerTensor)
    if not is_list or len(point) != count:
        raise ValueError(
            f"A point of this product is a list of {count} points, one for each of its manifolds."
        )
    return [
        _tensor_on(each, part) if isinstance(each, FixedRankTucker) else part
        for each, part in zip(manifold.manifolds, point)
    ]


def _tensor_on(manifold: FixedRankTucker, tensor: Any) -> TuckerTensor:
    """The tensor as a point of the manifold.

    One that already is a point keeps its own factors, because a cost on a product may depend on
    them.
    """
    frames = frames_of(manifold)
    if isinstance(tensor, tuple) and list(map(np.shape, tensor)) == frames.part_shapes:
        return frames.new(tensor).point
    return manifold.as_point(tensor)


def frame_at(manifold: Any, point: Any, *, geodesic: bool = False) -> Any:
    """A new frame, of the kind that suits the manifold. See `ArrayFrame` for `geodesic`."""
    if isinstance(manifold, FixedRankTucker):
        return frames_of(manifold).new(point)
    if isinstance(manifold, Product):
        pairs = zip(manifold.manifolds, point)
        return ProductFrame([frame_at(*pair, geodesic=geodesic) for pair in pairs])
    return array_frame_at(manifold, point, geodesic)
