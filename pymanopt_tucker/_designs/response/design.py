"""Regression with arrays as responses, or tensor-on-tensor regression (Lock, JCGS 2018).

The tensor is a matrix B with a row for each covariate and a column for each response, so the design
is Y = XB. Its Jacobian is never formed: `differential.py` applies it, and `preconditioner.py`
inverts its normal equations.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._support.arrays import Array, Shape
from ..._support.fields import is_complex
from ..._support.inputs import as_shape, whole_numbers
from ..._support.threads import MOST_SHARES
from ..._tensors.algebra import unflatten, zero_padded
from ..._tensors.subspaces import leading_subspace
from ..._tensors.tucker import TuckerTensor
from ..base import BuiltInDesign
from ..dense.design import DenseOperator, as_rows
from ..dense.rows import Rows
from ..jacobian import BlockDiagonal, Jacobian, Operator
from ..measurement_operator import MeasurementOperator, TensorPullback
from .differential import Differential
from .gram import gram
from .preconditioner import SplitInverse, can_invert
from .projection import Projection

_ALWAYS_FORMED = 2**20  # entries of a full array that is no burden


class TensorResponseDesign(BuiltInDesign):
    """Measures an array of responses ⟨Xᵢ, B⟩ for each of `n` covariate arrays Xᵢ.

    The tensor B has the covariates' modes and then the responses', and the sum is over the former.
    Observations have shape `(n, *response_shape)`. Weights have that shape too, or are one per
    sample. A missing response may be NaN if its weight is zero.

    Args:
        covariates: Of shape `(n, *shape)`, with one or more modes in `shape`. As for
            `DenseDesign`, they may be on disk or on a cluster, and are never copied.
        response_shape: The shape of one sample's responses.
    """

    def __init__(self, covariates: Any, response_shape: Any) -> None:
        sizes = whole_numbers(response_shape, "response_shape")
        if not isinstance(covariates, Rows):
            covariates = as_rows(covariates, least_modes=1, allow_complex=True)
        if is_complex(covariates):
            raise TypeError("Array responses take no complex covariates. Use OperatorDesign.")
        super().__init__(ResponseOperator(covariates, sizes))


class ResponseOperator(MeasurementOperator):
    """The operator whose measurements are the responses of one sample after another."""

    takes_complex = False

    def __init__(self, rows: Rows, response_shape: Shape) -> None:
        self.per_sample = prod(response_shape)
        super().__init__(as_shape(rows.shape[1:] + response_shape), rows.shape[0] * self.per_sample)
        self.rows, self.response_shape = rows, response_shape
        self.squares = self.one_response.squares

    @cached_property
    def one_response(self) -> DenseOperator:
        return DenseOperator(self.rows)

    def forward(self, array: Array) -> Array:
        return self.rows.times(array.reshape(-1, self.per_sample)).ravel()

    def adjoint(self, values: Array) -> Array:
        return self.rows.transposed_times(self.by_sample(values)).reshape(self.shape)

    @property
    def gain(self) -> float:
        return self.one_response.gain

    def weighted_gain(self, weights: Array) -> float:
        return self.one_response.weighted_gain(self.by_sample(weights).mean(axis=1))

    def measure(self, tensor: TuckerTensor) -> Array:
        return Differential(self.rows, tensor, {}).values()

    def pullback(self, values: Array) -> TensorPullback:
        responses = self.by_sample(values)

        def partials(tensor: TuckerTensor) -> list[Array]:
            cores = dict.fromkeys(range(len(self.shape)), tensor.core)
            gradient = Differential(self.rows, tensor, cores).transpose(responses.__getitem__)
            return unflatten(gradient, tensor)

        return partials

    def linearize(self, frame: TuckerFrame) -> "ResponseJacobian":
        return ResponseJacobian(self, frame)

    def spectral(self, values: Array, rank: Shape, field: type = float) -> TuckerTensor:
        """The T-HOSVD of A*(values) = XᵀY if that can be formed, and else an approximation."""
        data = prod(self.rows.shape) + self.count
        # A sum over the samples holds A*(values) once for each share of them.
        if prod(self.shape) <= max(_ALWAYS_FORMED, data // MOST_SHARES):
            return super().spectral(values, rank)
        responses = values.reshape(self.observation_shape)
        return self.projected_adjoint(values, _leading_subspaces(self.rows, responses, rank))


class ResponseJacobian(Jacobian):
    """J, as products with thin matrices on either side of the samples' scores."""

    frame: TuckerFrame

    def __init__(self, operator: ResponseOperator, frame: TuckerFrame) -> None:
        super().__init__(frame)
        self._by_sample, self._squares = operator.by_sample, operator.squares
        self._differential = Differential(operator.rows, frame.point, frame.orthonormal_cores)

    def values(self) -> Array:
        return self._differential.values()

    def times(self, step: Array) -> Array:
        return self._differential.gathered(self._differential.times(self.frame.split(step)))

    def transpose(self, values: Array) -> Array:
        return self._differential.transpose(self._by_sample(values).__getitem__)

    def normal(self, weights: Array) -> Operator:
        weights = self._by_sample(weights)

        def apply(step: Array) -> Array:
            change = self._differential.times(self.frame.split(step))
            return self._differential.transpose(lambda at: weights[at] * change(at))

        return apply

    def gram(self, weights: Array) -> Array:
        return gram(self._differential, weights, self.frame.size)

    def preconditioner(self, weights: Array, added: BlockDiagonal) -> Operator | None:
        weights = self._by_sample(weights)
        measures = 0 < weights.sum(axis=1) @ self._squares < np.inf
        if not measures or added.core is not None or not can_invert(self._differential.inputs):
            return None
        return SplitInverse(self._differential, self.frame, weights, added.shift, self._squares)


def _leading_subspaces(covariates: Rows, responses: Array, rank: Shape) -> list[Array]:
    """The factors of XᵀY, by orthogonal iteration between the covariates and the responses.

    It starts from the responses' own principal components. Those may be the noise's, so it carries
    twice the rank until the last sweep.
    """
    shape, order = covariates.shape[1:], len(covariates.shape) - 1
    flat = responses.reshape(len(responses), -1)
    doubled = [2 * size for size in rank]
    outputs = _principal(responses, doubled[order:])
    for widths in (doubled, rank):
        product = covariates.transposed_times(outputs(responses)).T
        inputs = _principal(product.reshape(-1, *shape), widths[:order])
        product = covariates.mapped(inputs).transposed_times(flat)
        outputs = _principal(product.reshape(-1, *responses.shape[1:]), widths[order:])
    return inputs.factors + outputs.factors


def _principal(stack: Array, widths: Sequence[int]) -> Projection:
    """The projection on the leading singular vectors of each mode of stacked arrays."""
    if len(stack) < max(widths, default=0):  # so that a thin SVD has enough vectors
        stack = zero_padded(stack, (max(widths), *stack.shape[1:]))
    return Projection([leading_subspace(stack, k + 1, w).vectors for k, w in enumerate(widths)], [])
