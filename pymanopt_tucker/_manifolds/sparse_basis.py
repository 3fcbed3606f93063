"""A sparse basis of a tangent space, in which a sparse Jacobian stays sparse.

Most large manifolds are many small ones side by side: k rotations, or the columns of `Oblique`.
Their bases are block-diagonal. Others, such as a large sphere, are a flat space less a few
directions. Pymanopt does not say which is which, so each form is tried on a generic vector.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._support.arrays import Array, norm
from .._tensors.algebra import generic_array
from .array_frame import ArrayFrame
from .frame import Frame
from .points import arrays_of, real_vector

_LARGEST_BLOCK = 64  # entries, each of which takes one projection
_MOST_NORMALS = 100  # each of which is a dense vector
_ROUNDING = 1e-9  # the relative gap up to which a form is taken to hold


class SparseBasis(NamedTuple):
    """Orthonormal vectors that span a tangent space, and perhaps a few directions more.

    Attributes:
        coordinates: The frame's coordinates of each vector, as a column.
        rates: How fast the point's entries change along each, as a column.
        normals: The combinations of the vectors that are not tangent, as rows.
    """

    coordinates: sparse.csr_array
    rates: sparse.csr_array
    normals: sparse.csr_array


def sparse_basis(frame: Frame) -> SparseBasis | None:
    """Return the basis at a frame, or `None` if one of its components has none that is sparse."""
    bases = []
    for component, _ in frame.components:
        if not (isinstance(component, ArrayFrame) and isinstance(component.point, np.ndarray)):
            return None
        if (basis := _of_blocks(component) or _of_entries(component)) is None:
            return None
        bases.append(basis)
    if len(bases) == 1:
        return bases[0]
    return SparseBasis(*(sparse.csr_array(sparse.block_diag(each)) for each in zip(*bases)))


def _of_blocks(frame: ArrayFrame) -> SparseBasis | None:
    """Return the basis if the point's slices along its first or last axis move independently."""
    if frame.manifold.dim == frame.size and (flat := _of_entries(frame)):
        return flat
    entries, shape = np.arange(frame.size), np.shape(frame.point) or (1,)
    generic = generic_array((frame.size,))
    tangent = frame.constrain(generic)
    rates = _rates(frame, tangent)
    # Each row of a grouping lists the entries of one block.
    groupings = entries[:, None], entries.reshape(shape[0], -1), entries.reshape(-1, shape[-1]).T
    for blocks in (*groupings, entries[None]):
        if blocks.shape[1] > _LARGEST_BLOCK or frame.manifold.dim % len(blocks):
            continue
        basis = _block_basis(frame, blocks)
        weights = generic @ basis.coordinates
        if _agree(basis.coordinates @ weights, tangent) and _agree(basis.rates @ weights, rates):
            return basis
    return None


def _block_basis(frame: ArrayFrame, blocks: Array) -> SparseBasis:
    """Return the basis that the frame has if these blocks are independent and of one dimension.

    Projecting one entry of every block at once then gives a column of each block's projector.
    """
    count, width = blocks.shape
    dimension = int(frame.manifold.dim) // count
    units = np.zeros((frame.size, width))
    units[blocks, np.arange(width)] = 1
    projectors = frame.constrain(units)[blocks]
    vectors = np.empty((frame.size, dimension))
    vectors[blocks] = np.linalg.eigh(projectors)[1][..., width - dimension :]
    rates = np.array([_rates(frame, vector) for vector in vectors.T]).T

    columns = np.empty((frame.size, dimension), int)
    columns[blocks] = np.arange(count * dimension).reshape(count, 1, dimension)
    layout = columns.ravel(), dimension * np.arange(frame.size + 1)
    shape = frame.size, count * dimension
    return SparseBasis(
        sparse.csr_array((vectors.ravel(), *layout), shape),
        sparse.csr_array((rates.ravel(), *layout), shape),
        sparse.csr_array((0, shape[1])),
    )


def _of_entries(frame: ArrayFrame) -> SparseBasis | None:
    """Return the point's entries as the basis, if they are its coordinates and few are normal."""
    normal_count = frame.size - int(frame.manifold.dim)
    if normal_count > _MOST_NORMALS:
        return None
    generic = generic_array((frame.size, normal_count + 1))
    tangent = frame.constrain(generic)
    if not _agree(_rates(frame, tangent[:, 0]), tangent[:, 0]):
        return None
    normals = np.linalg.qr((generic - tangent)[:, 1:])[0]
    identity = sparse.eye_array(frame.size, format="csr")
    return SparseBasis(identity, identity, sparse.csr_array(normals.T))


def _rates(frame: ArrayFrame, coordinates: Array) -> Array:
    return real_vector(arrays_of(frame.rates(coordinates)))


def _agree(found: Array, expected: Array) -> bool:
    return norm(found - expected) <= _ROUNDING * norm(expected)
