"""Scalar covariates Z, which add Zγ to the measurements, and the linear algebra of γ.

An intercept is such a covariate, and so is the age of a patient beside an image. The coefficients
γ are held as *coordinates* in an orthogonal basis Q of Z's columns, so that neither the units of
the columns nor their correlations can make a system ill-conditioned.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from ..._tensors.algebra import generic_array

_COLLINEAR = 1e-11  # a singular value of unit columns; times in seconds since 1970 stay above it
_FLAT = 1e-13  # an eigenvalue, relative to the largest, that cannot be told from zero
_VISIBLE = 1e-6  # an entry of a null vector above which its column is named as collinear
_MOVED = 1e-7  # a change of an offset, along a flat direction of length 1, that is not rounding


@dataclass(frozen=True, eq=False)
class Covariates:
    """The orthogonal basis Q of the columns of Z.

    Attributes:
        basis: One row per sample. Its columns have a weighted mean square of 1.
        to_coefficients: Takes coordinates in the basis to γ.
        width: The number of measurements in a sample. Each has its own column of coordinates.
    """

    basis: Array
    to_coefficients: Array
    width: int = 1

    @classmethod
    def of(cls, columns: Array, names: Sequence[str], shares: Array, width: int) -> "Covariates":
        """The basis of finite columns, where `shares` is the weight of each sample.

        Collinear columns are refused, with their names.
        """
        sizes = abs(columns[shares > 0]).max(axis=0)
        sizes[sizes == 0] = 1
        triangle = np.linalg.qr(np.sqrt(shares / shares.sum())[:, None] * (columns / sizes), "r")
        _, values, vectors = np.linalg.svd(triangle)
        rank = np.sum(values > _COLLINEAR * values[0])
        if len(null := vectors[rank:]):
            involved = [name for name, part in zip(names, abs(null).max(axis=0)) if part > _VISIBLE]
            raise ValueError(
                f"The scalar covariates are collinear: a combination of {', '.join(involved)} is "
                f"zero in all {np.count_nonzero(shares)} samples that have weight, so the data "
                f"does not determine their coefficients. Leave out {len(null)} of the columns."
            )
        whitening = vectors.T / values
        return cls(columns / sizes @ whitening, whitening / sizes[:, None], width)

    @classmethod
    def constant(cls, count: int) -> "Covariates":
        """An intercept that `count` measurements share."""
        return cls(np.ones((count, 1)), np.ones((1, 1)))

    def offsets(self, coordinates: Array) -> Array:
        """What the covariates add to each measurement, for some coordinates."""
        return np.dot(self.basis, coordinates).ravel()  # on one column, `@` is ten times slower

    def transposed(self, values: Array) -> Array:
        """The adjoint of `offsets`."""
        return self.basis.T @ values.reshape(-1, self.width)


class Curvature(NamedTuple):
    """The Hessian W of a sum of losses in the predictions.

    Attributes:
        diagonal: The diagonal of W.
        coupling: Under the softmax, where a sample's predictions interact, a row c for each
            sample. Off the diagonal, that sample's block of W is −ccᵀ.
    """

    diagonal: Array
    coupling: Array | None = None

    def __call__(self, values: Array) -> Array:
        """W values."""
        if self.coupling is None:
            return self.diagonal * values
        terms = self.coupling * values.reshape(self.coupling.shape)
        others = terms @ np.ones((terms.shape[1], 1)) - terms
        return self.diagonal * values - (self.coupling * others).ravel()


class Information:
    """The Hessian QᵀWQ in the coordinates, by its eigenpairs.

    It has one block for each column of coordinates, or a single block if W couples them.

    Attributes:
        values: The eigenvalues, with a row for each block.
        vectors: The eigenvectors of each block, as columns.
        inverse_values: The eigenvalues of the pseudo-inverse, which are zero where those are flat.
    """

    def __init__(self, covariates: Covariates, curvature: Curvature) -> None:
        self._covariates, self._curvature = covariates, curvature
        basis, width = covariates.basis, covariates.width
        diagonal = curvature.diagonal.reshape(-1, width)
        blocks = np.stack([diagonal.T @ (basis * column[:, None]) for column in basis.T], axis=1)
        if curvature.coupling is not None:
            rows = (curvature.coupling[:, :, None] * basis[:, None]).reshape(len(basis), -1)
            joint = -(rows.T @ rows).reshape(width, -1, width, basis.shape[1])
            joint[range(width), :, range(width)] = blocks
            blocks = joint.reshape(1, rows.shape[1], -1)
        self.values, self.vectors = np.linalg.eigh(blocks)
        is_curved = self.values > np.maximum(_FLAT * abs(self.values[:, -1:]), np.finfo(float).tiny)
        self.inverse_values = is_curved / np.where(is_curved, self.values, 1)

    def to_eigenbasis(self, coordinates: Array) -> Array:
        """The components of some coordinates along the eigenvectors, shaped like `values`."""
        return (coordinates.T.reshape(len(self.vectors), 1, -1) @ self.vectors)[:, 0]

    def from_eigenbasis(self, parts: Array) -> Array:
        """The inverse of `to_eigenbasis`."""
        return (self.vectors @ parts[..., None]).reshape(self._covariates.width, -1).T

    def regression(self, values: Array) -> Array:
        """The coordinates whose offsets are nearest to `values`, in the norm of W."""
        moments = self._covariates.transposed(self._curvature(values))
        return self.from_eigenbasis(self.inverse_values * self.to_eigenbasis(moments))

    def residuals(self, values: Array) -> Array:
        """The values, less the offsets of their `regression`."""
        return values - self._covariates.offsets(self.regression(values))

    def undetermined(self) -> Array:
        """Whether each measurement's offset can change along a direction without curvature."""
        flat = (self.inverse_values == 0) * generic_array(self.values.shape)
        return abs(self._covariates.offsets(self.from_eigenbasis(flat))) > _MOVED

    def roots(self) -> Array:
        """For a width of 1, the matrix V with VᵀV = WQ(QᵀWQ)⁺QᵀW. It has a row per covariate."""
        columns = self._covariates.basis @ (self.vectors[0] * self.inverse_values[0] ** 0.5)
        return columns.T * self._curvature.diagonal
