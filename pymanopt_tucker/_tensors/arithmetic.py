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
from functools import partial
from math import prod
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, Shape
from .._support.extras import is_instance
from .._support.fields import as_double, by_parts, field_of, is_complex
from .._support.inputs import linear_map
from .._support.memory import require_memory
from .algebra import consecutive_slices, mode_product
from .autodiff import for_autograd
from .autodiff.backends import as_complex, backend_of, in_one_backend
from .autodiff.forms import LinearMap

Blocks = Sequence[Any]  # matrices that make up one factor when set side by side

_CORES_HELD = 3  # by a sum: one for each term, and their total


def sum_of(
    first: Sequence[Any],
    first_blocks: Sequence[Blocks],
    second: Sequence[Any],
    second_blocks: Sequence[Blocks],
) -> tuple[list[Any], list[Blocks]]:
    """The parts of the sum of two tensors of one shape, and the blocks of its factors.

    Where a joined factor would be wider than it is tall, the identity takes its place, and each
    core is multiplied by its own factor. That is not done in a cost, because Gauss-Newton counts on
    the parts of a sum being linear in those of its terms.
    """
    parts = in_one_backend([*first, *second])
    (our_core, *ours), (their_core, *theirs) = parts[: len(first)], parts[len(first) :]
    backend = backend_of(parts)
    joins = list(map(partial(_joined, backend), ours, first_blocks, theirs, second_blocks))
    too_wide = [k for k, join in enumerate(joins) if join.is_too_wide and backend is None]
    for mode in too_wide:
        identity = np.eye(len(ours[mode]))
        joins[mode] = _Join(identity, [identity], range(len(identity)))
    rank = tuple(join.factor.shape[1] for join in joins)
    require_memory(
        _CORES_HELD * np.dtype(field_of(our_core)).itemsize * prod(rank),
        f"A sum of rank {rank}",
        "Ranks add up in a sum: call truncate() on the terms, or after each addition.",
    )
    for mode in too_wide:
        our_core = mode_product(our_core, ours[mode], mode)
        their_core = mode_product(their_core, theirs[mode], mode)
    our_core = _embedded(our_core, [range(size) for size in our_core.shape], rank)
    their_core = _embedded(their_core, [join.positions for join in joins], rank)
    factors, blocks, _ = zip(*joins)
    return [our_core + their_core, *factors], list(blocks)


class _Join(NamedTuple):
    """One mode of a sum. Its factor begins with the columns of the first term's.

    Attributes:
        positions: Where the columns of the second term's factor are.
    """

    factor: Any
    blocks: Blocks
    positions: Sequence[int]

    @property
    def is_too_wide(self) -> bool:
        return self.factor.shape[1] > len(self.factor)


def _joined(
    backend: ModuleType | None, ours: Any, our_blocks: Blocks, theirs: Any, their_blocks: Blocks
) -> _Join:
    """Our factor, followed by those blocks of theirs that it lacks.

    A block that both have is also compared by value, as it may have been changed in place between
    the times at which the two took it.
    """
    library = backend or for_autograd  # whose functions take NumPy's arrays too
    known = {id(block): columns for block, columns in _with_columns(our_blocks)}
    pieces, blocks, width = [ours], list(our_blocks), ours.shape[1]
    positions: list[int] = []
    for block, columns in _with_columns(their_blocks):
        piece = theirs[:, columns] if len(their_blocks) > 1 else theirs
        place = known.get(id(block))
        if place is None or not library.are_equal(ours[:, place], piece):
            place = slice(width, width + piece.shape[1])
            pieces.append(piece)
            blocks.append(block)
            width = place.stop
        positions += range(place.start, place.stop)
    return _Join(library.concatenate(pieces, 1) if len(pieces) > 1 else ours, blocks, positions)


def _with_columns(blocks: Blocks) -> list[tuple[Any, slice]]:
    """Each block, with the columns that it fills in its factor."""
    return list(zip(blocks, consecutive_slices(block.shape[1] for block in blocks)))


def _embedded(core: Any, positions: Sequence[Sequence[int]], rank: Shape) -> Any:
    """The core at the given positions of each mode, among zeros of the given rank."""
    runs = [range(places[0], places[0] + len(places)) for places in positions]
    if all(list(run) == list(places) for run, places in zip(runs, positions)):
        if tuple(core.shape) == rank:
            return core
        index: tuple[slice | Array, ...] = tuple(slice(run.start, run.stop) for run in runs)
    else:
        index = np.ix_(*positions)

    def embed(array: Array) -> Array:
        result: Array = np.zeros(rank, field_of(array))
        result[index] = array
        return result

    return _applied(LinearMap(embed, lambda array: array[index].copy(), rank), core)


def _applied(form: LinearMap, part: Any) -> Any:
    """As `evaluate`, but with no substitute, as those are for functions of a whole tensor."""
    backend = backend_of([part])
    return backend.evaluate(form, [part]) if backend else form.values([part])


def matrix_times(matrix: Any, factor: Any, mode: int) -> Any:
    """A user's matrix, in any form, times the factor of a mode.

    A backend multiplies by its own matrices, dense or sparse, and so can differentiate in them. It
    cannot multiply by SciPy's, which reach it as a `LinearMap`.
    """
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
        return matrix @ factor
    if is_native:  # one of JAX's sparse arrays
        return matrix @ factor
    if is_complex(matrix):
        factor = as_complex(factor)
    return _applied(_product_with(matrix, factor.shape[1]), factor)


def times(matrix: Any, array: Array) -> Array:
    """A user's `linear_map` times an array, as a new array. A real map gets only real input."""

    def product(operand: Array) -> Array:
        return as_double(np.array(matrix @ operand))

    return product(array) if is_complex(matrix) else by_parts(product, array)


def _product_with(matrix: Any, width: int) -> LinearMap:
    """The product of a sparse matrix or a `LinearOperator` with a factor of this width."""

    def product(array: Array) -> Array:
        return times(matrix, array)

    def adjoint_product(array: Array) -> Array:
        try:
            return times(matrix.T, array.conj()).conj()
        except (NotImplementedError, TypeError) as error:  # SciPy raises either, by its version
            raise TypeError(
                "A derivative needs the operator's transpose: give it an rmatvec."
            ) from error

    return LinearMap(product, adjoint_product, (matrix.shape[0], width))
