"""The HOSVDs of `truncation.py` for a user's input, and as `TuckerTensor`s."""

from typing import Any

from .._support.arrays import Array, Shape
from .._support.inputs import as_shape, require_finite
from .._support.memory import require_memory
from .ranks import as_rank
from .truncation import Truncation, independently, orthonormal_parts, sequentially, truncated_parts
from .tucker import TuckerTensor, as_tensor, finite_parts


def st_hosvd(array: Any, rank: Any) -> TuckerTensor:
    """The sequentially truncated HOSVD (Vannieuwenhoven, Vandebril and Meerbergen, 2012).

    Args:
        array: A full array, or a `TuckerTensor`, which is never expanded.
        rank: One integer per mode, or one for all.

    Returns:
        A tensor with orthonormal factors, whose error is within √d of the best at this rank.
    """
    return truncate(*_checked(array, rank), sequentially)


def t_hosvd(array: Any, rank: Any) -> TuckerTensor:
    """The truncated HOSVD (De Lathauwer, De Moor and Vandewalle, 2000); see `st_hosvd`."""
    return truncate(*_checked(array, rank), independently)


def truncate(
    tensor: TuckerTensor | Array, rank: Shape, method: Truncation = sequentially
) -> TuckerTensor:
    """The HOSVD of an array or a Tucker tensor, at a rank that is known to be valid."""
    if isinstance(tensor, TuckerTensor):
        return TuckerTensor(*truncated_parts(tensor, rank, method))
    return TuckerTensor(*method(tensor, rank))


def orthonormalized(tensor: TuckerTensor) -> TuckerTensor:
    """The same tensor with orthonormal factors, also where the factors lack full rank."""
    return TuckerTensor(*orthonormal_parts(tensor))


def finite_tensor(data: Any) -> TuckerTensor | Array:
    """As `as_tensor`, and free of NaN and infinity."""
    tensor = as_tensor(data)
    if isinstance(tensor, TuckerTensor):
        return finite_parts(tensor)
    require_finite(tensor, "The array", nan_advice="For an array with holes, use complete().")
    return tensor


def _checked(array: Any, rank: Any) -> tuple[TuckerTensor | Array, Shape]:
    tensor = finite_tensor(array)
    rank = as_rank(rank, as_shape(tensor.shape))
    if not isinstance(tensor, TuckerTensor):
        require_memory(
            2 * tensor.nbytes,
            f"The HOSVD of an array of shape {tensor.shape}",
            "decompose() with a given rank needs no copy of the array.",
        )
    return tensor, rank
