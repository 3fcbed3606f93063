"""Tensor regression: each measurement is the inner product with a full covariate array.

A step follows Luo and Zhang (JMLR 2023). Each covariate array is sketched to the coordinates of the
tangent space, and the step is a small least-squares problem on those sketches.
"""

from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._support.arrays import Array
from ..._support.containers import is_dask, unlabelled
from ..._support.fields import field_of, is_complex
from ..._support.inputs import numeric_array, require_numbers
from ..._tensors.sketches import Sketcher
from ..._tensors.thin import real_entries
from ..base import BuiltInDesign
from ..jacobian import Jacobian, Operator
from ..measurement_operator import MeasurementOperator
from .chunked import ChunkedRows
from .rows import Rows

_MOST_FOR_DIRECT = 1500  # unknowns, beyond which conjugate gradients are faster


class DenseDesign(BuiltInDesign):
    """Measures the inner product with each of `n` covariate arrays.

    The covariates are never copied: they are read chunk by chunk, in their stored precision,
    and must not change while the design is in use.

    Args:
        covariates: Of shape `(n, *shape)`. An array, a memory map, an HDF5 dataset, a Zarr array
            or a Dask array. All but the last may be complex, and are not conjugated.
    """

    def __init__(self, covariates: Any) -> None:
        if not isinstance(covariates, Rows):
            covariates = as_rows(covariates, allow_complex=True)
        super().__init__(DenseOperator(covariates))


class DenseOperator(MeasurementOperator):
    """The operator of covariate arrays, wherever they are kept.

    Attributes:
        rows: The covariates.
        squares: The sum of the squares of each.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows.shape[1:], rows.shape[0])
        self.rows, self.squares = rows, rows.squared_norms()
        self.field, self.takes_complex = field_of(rows), isinstance(rows, ChunkedRows)
        if not (finite := np.isfinite(self.squares)).all():
            raise ValueError(
                f"covariates must be finite, but row {finite.argmin()} holds NaN, masked or "
                "infinite values, or values so large that their squares overflow."
            )

    def forward(self, array: Array) -> Array:
        return self.rows.times(array.ravel())

    def adjoint(self, values: Array) -> Array:
        return self.rows.transposed_times(values).reshape(self.shape)

    @cached_property
    def gain(self) -> float:
        return float(self.squares.sum()) / prod(self.shape)

    def weighted_gain(self, weights: Array) -> float:
        return float(weights @ self.squares) / prod(self.shape)

    def linearize(self, frame: TuckerFrame) -> Jacobian:
        if not frame.reduced and frame.size > _MOST_FOR_DIRECT:  # sketches would be a copy
            return super().linearize(frame)
        return _SketchedJacobian(self.rows, frame)


class _SketchedJacobian(Jacobian):
    """J as the matrix of the paper's sketches, so a step reads the covariates once."""

    frame: TuckerFrame

    def __init__(self, covariates: Rows, frame: TuckerFrame) -> None:
        super().__init__(frame)
        # A sketcher conjugates its factors and cores, and a measurement does not.
        factors = [factor.conj() for factor in frame.factors]
        cores = {mode: core.conj() for mode, core in frame.orthonormal_cores.items()}
        entries = real_entries(prod(covariates.shape), covariates, frame)
        self._sketches = covariates.mapped(Sketcher(factors, cores, entries))

    @property
    def prefers_direct(self) -> bool:
        return self.frame.size <= _MOST_FOR_DIRECT

    def values(self) -> Array:
        return self.times(self.frame.position)

    def times(self, step: Array) -> Array:
        return self._sketches.times(self.frame.numbers(step))

    def transpose(self, values: Array) -> Array:
        return self.frame.joined_gradient(self._sketches.transposed_times(values))

    def normal(self, weights: Array) -> Operator:
        def apply(step: Array) -> Array:
            image = self._sketches.normal_times(weights, self.frame.numbers(step))
            return self.frame.joined_gradient(image)

        return apply

    def gram(self, weights: Array) -> Array:
        return self.frame.real_matrix(self._sketches.gram(weights))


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


def as_rows(covariates: Any, least_modes: int = 2, *, allow_complex: bool = False) -> Rows:
    """A user's covariates, checked and behind one interface.

    Those that are on disk or on a cluster are not read. Each must have at least `least_modes`
    modes.
    """
    stored = kept_elsewhere(covariates)
    if stored is None:
        stored = numeric_array(covariates, "covariates", allow_complex=True)
    covariates = stored
    require_numbers(covariates.dtype, "covariates", allow_complex=allow_complex)
    shape = tuple(covariates.shape)
    if len(shape) <= least_modes:
        modes = f"{least_modes} mode" + "s" * (least_modes > 1)
        raise ValueError(
            f"covariates must have shape (n, *shape), with at least {modes} in shape, but have "
            f"shape {shape}. Reshape flat rows with covariates.reshape(n, *shape)."
        )
    if 0 in shape:
        raise ValueError(f"Nothing is observed: the covariates have shape {shape}.")
    if is_dask(covariates):
        if is_complex(covariates):
            raise TypeError(
                "A Dask array of covariates must be real, but is complex. Compute it, or store it "
                "with Zarr or HDF5 and pass that."
            )
        from .distributed import DaskRows

        return DaskRows(covariates)
    return ChunkedRows(covariates)
