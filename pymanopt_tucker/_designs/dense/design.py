"""Tensor regression."""

from math import prod
from typing import Any

import numpy as np

from ..._manifold.frame import Frame
from ..._support.arrays import Array
from ..._support.inputs import numeric_array, require_real
from ..base import Design
from ..jacobian import Jacobian, Operator
from .chunked import ChunkedRows
from .rows import Rows
from .stored import is_dask, kept_elsewhere


class DenseDesign(Design):
    """Measures the inner product with each of `n` covariate arrays.

    The covariates are never copied: they are read chunk by chunk, in their stored precision,
    and must not change while the design is in use.

    Args:
        covariates: Of shape `(n, *shape)`. An array, a memory map, an HDF5 dataset, a Zarr array
            or a Dask array.
    """

    _has_own_threads = True

    def __init__(self, covariates: Any) -> None:
        self._rows = covariates if isinstance(covariates, Rows) else as_rows(covariates)
        super().__init__(self._rows.shape[1:], self._rows.shape[0])
        squares = self._rows.squared_norms()
        if not np.isfinite(squares).all():
            raise ValueError(
                f"covariates must be finite, but row {np.isfinite(squares).argmin()} holds NaN, "
                "masked or infinite values, or values so large that their squares overflow."
            )
        self._squares = squares
        self._gain = float(squares.sum()) / prod(self.shape)

    def forward(self, tensor: Array) -> Array:
        return self._rows.times(self._checked_tensor(tensor).ravel())

    def adjoint(self, values: Array) -> Array:
        return self._rows.transposed_times(self._checked_values(values)).reshape(self.shape)

    def _weighted_gain(self, weights: Array) -> float:
        return float(weights @ self._squares) / prod(self.shape)

    def _linearize(self, frame: Frame) -> Jacobian:
        return _SketchedJacobian(self._rows, frame)


class _SketchedJacobian(Jacobian):
    """J as the matrix of the paper's sketches, so a step reads the covariates once."""

    def __init__(self, covariates: Rows, frame: Frame) -> None:
        super().__init__(frame)
        self._sketches = covariates.sketched(frame.sketcher)

    @property
    def prefers_direct(self) -> bool:
        return self.frame.size <= 1500

    def values(self) -> Array:
        return self._sketches.times(self.frame.position)

    def transpose(self, values: Array) -> Array:
        return self._sketches.transposed_times(values)

    def normal(self, weights: Array) -> Operator:
        return lambda step: self._sketches.normal_times(weights, step)

    def gram(self, weights: Array) -> Array:
        return self._sketches.gram(weights)


def as_rows(covariates: Any) -> Rows:
    """Covariates behind one interface, without reading those that are kept elsewhere."""
    stored = kept_elsewhere(covariates)
    covariates = numeric_array(covariates, "covariates") if stored is None else stored
    require_real(covariates.dtype, "covariates")
    shape = tuple(covariates.shape)
    if len(shape) < 3:
        raise ValueError(
            f"covariates must have shape (n, *shape), with at least 2 modes in shape, but have "
            f"shape {shape}. Reshape flat rows with covariates.reshape(n, *shape)."
        )
    if 0 in shape:
        raise ValueError(f"Nothing is observed: the covariates have shape {shape}.")
    if is_dask(covariates):
        from .distributed import DaskRows

        return DaskRows(covariates)
    return ChunkedRows(covariates)
