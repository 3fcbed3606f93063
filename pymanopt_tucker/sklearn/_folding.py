"""Reading flat rows as arrays, without loading those that are on disk or on a cluster."""

from math import prod
from typing import Any

from .._support.arrays import Array, Shape
from .._support.inputs import numeric_array


def folded(covariates: Any, shape: Shape) -> Any:
    """`covariates` with each flat row read in the given shape, in C order.

    Any columns beyond that shape are left out.
    """
    if tuple(covariates.shape[1:]) == shape:
        return covariates
    if not hasattr(covariates, "reshape"):
        return _FoldedStore(covariates, shape)
    if prod(covariates.shape[1:]) > prod(shape):
        covariates = covariates[:, : prod(shape)]
    return covariates.reshape(covariates.shape[0], *shape)


class _FoldedStore:
    """`folded` for an HDF5 dataset or a Zarr array, which cannot reshape itself."""

    def __init__(self, store: Any, shape: Shape) -> None:
        self._store = store
        self.shape, self.dtype = (store.shape[0], *shape), store.dtype
        self.chunks = store.chunks and (store.chunks[0], *shape)

    def __getitem__(self, rows: slice) -> Array:
        shape, array = self.shape[1:], numeric_array(self._store[rows], "covariates")
        return array.reshape(len(array), -1)[:, : prod(shape)].reshape(-1, *shape)
