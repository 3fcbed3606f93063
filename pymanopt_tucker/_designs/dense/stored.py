"""Covariates on disk or on a cluster, which are recognized and reshaped without being loaded."""

from math import prod
from typing import Any

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.containers import is_dask, unlabelled
from ..._support.inputs import numeric_array


def kept_elsewhere(covariates: Any) -> Any:
    """The HDF5 dataset, Zarr array or Dask array that holds `covariates`, or else `None`."""
    covariates = unlabelled(covariates)
    if is_dask(covariates) and np.isnan(covariates.size):
        return covariates.copy().compute_chunk_sizes()  # which works in place
    is_stored = (
        isinstance(getattr(covariates, "dtype", None), np.dtype)
        and not isinstance(covariates, np.ndarray)
        and hasattr(covariates, "chunks")
    )
    return covariates if is_stored else None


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
