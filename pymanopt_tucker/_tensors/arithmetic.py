"""Sums and mode products of Tucker tensors, on their cores and factors in any backend.

The sum of S ×_k U_k and T ×_k V_k has the factors [U_k, V_k], and a core with S and T on its
diagonal (Hackbusch, *Tensor Spaces and Numerical Tensor Calculus*, 2012, chapter 13). So the ranks
add up, and the core of a sum of n terms in d modes would be n^d times that of one.

But terms often share factors. A Laplacian is a sum of d mode products, each of which changes one
factor of the same tensor. So a sum remembers the *blocks*, the matrices from which it joined each
factor, and takes no block twice. The Laplacian then doubles the rank, in any number of modes.

Blocks are matched by identity. Equal values would not do inside a cost, where a constant may equal
a variable and has another derivative.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._support.extras import is_instance
from .._support.inputs import linear_map
from .._support.memory import require_memory
from .algebra import consecutive_slices, mode_product
from .autodiff import for_autograd
from .autodiff.backends import backend_of, in_one_backend
from .autodiff.forms import MatrixProduct

Blocks = Sequence[Any]  # matrices that make up one factor when set side by side

_CORES_HELD = 4  # by a sum: each term's, their total, and a mode product on its way


def sum_of(
    first: Sequence[Any],
    first_blocks: Sequence[Blocks],
    second: Sequence[Any],
    second_blocks: Sequence[Blocks],
) -> tuple[list[Any], list[Blocks]]:
    """The parts of the sum of two tensors of one shape, and the blocks of its factors."""
    parts = in_one_backend([*first, *second])
    first, second = parts[: len(first)], parts[len(first) :]
    backend = backend_of(parts)
    modes = [
        _joined(backend, *mode) for mode in zip(first[1:], first_blocks, second[1:], second_blocks)
    ]
    factors, blocks, first_places, second_places = zip(*modes)
    rank = tuple(factor.shape[1] for factor in factors)
    require_memory(
        _CORES_HELD * 8 * prod(rank),
        f"A sum of rank {rank}",
        "Ranks add up in a sum: call truncate() on the terms, or after each addition.",
    )
    core = _placed(first[0], first_places) + _placed(second[0], second_places)
    return [core, *factors], list(blocks)


def _joined(
    backend: Any, ours: Any, our_blocks: Blocks, theirs: Any, their_blocks: Blocks
) -> tuple[Any, Blocks, Array, Array]:
    """One mode of a sum: its factor W, the blocks of W, and P and Q with ours = WP, theirs = WQ."""
    library = backend or for_autograd  # whose functions take NumPy's arrays too
    known = {id(block): columns for block, columns in _with_columns(our_blocks)}
    pieces, blocks, width = [ours], list(our_blocks), ours.shape[1]
    positions: list[int] = []
    for block, columns in _with_columns(their_blocks):
        piece = theirs[:, columns] if len(their_blocks) > 1 else theirs
        twin = known.get(id(block))
        # The values are compared too, as a block may have been changed in place since it was taken.
        if twin is None or not library.are_equal(ours[:, twin], piece):
            twin = slice(width, width + piece.shape[1])
            pieces.append(piece)
            blocks.append(block)
            width = twin.stop
        positions += range(twin.start, twin.stop)
    if len(pieces) > 1 and width > len(ours) and backend is None:  # the identity is narrower
        identity = np.eye(len(ours))
        return identity, [identity], ours, theirs
    factor = library.concatenate(pieces, 1) if len(pieces) > 1 else ours
    places = np.eye(width)
    return factor, blocks, places[:, : ours.shape[1]], places[:, positions]


def _with_columns(blocks: Blocks) -> list[tuple[Any, slice]]:
    """Each block, with the columns that it fills in its factor."""
    return list(zip(blocks, consecutive_slices(block.shape[1] for block in blocks)))


def _placed(core: Any, places: Sequence[Array]) -> Any:
    """The core times a matrix in each mode, by operations that every backend can differentiate."""
    for mode, place in enumerate(places):
        if not np.array_equal(place, np.eye(len(place))):
            core, matrix = in_one_backend([core, place])
            core = mode_product(core, matrix, mode)
    return core


def matrix_times(matrix: Any, factor: Any, mode: int) -> Any:
    """A user's matrix, in any form, times the factor of a mode."""
    is_native = backend_of([matrix]) or is_instance(matrix, "jax.experimental.sparse.JAXSparse")
    if not is_native:
        matrix = linear_map(matrix, "matrix")
    if len(matrix.shape) != 2 or matrix.shape[1] != len(factor):
        raise ValueError(
            f"Mode {mode} has size {len(factor)}, so the matrix needs that many columns, but has "
            f"shape {tuple(matrix.shape)}."
        )
    if backend_of([matrix]) or isinstance(matrix, np.ndarray):
        matrix, factor = in_one_backend([matrix, factor])
    elif not is_native and (backend := backend_of([factor])):
        # Not through `evaluate`, whose substitutes are for functions of a whole tensor.
        return backend.evaluate(MatrixProduct(matrix), [factor])
    return matrix @ factor
