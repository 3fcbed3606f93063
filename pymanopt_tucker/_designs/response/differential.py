"""The responses of a Tucker tensor, and their derivative in its core and factors.

The core is a matrix here: R = Π r_k rows for the covariates' modes, and S = Π s_l columns for the
responses'. It takes a sample's R features to its S *scores*, which the responses' factors expand.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod

import numpy as np

from ..._support.arrays import Array
from ..._support.threads import even_slices, in_parallel, parallel_sum
from ..._tensors.algebra import flatten
from ..._tensors.tucker import TuckerTensor
from ..dense.rows import Rows
from .projection import Projection, summed_products

_VALUES_PER_CHUNK = 2**16  # the responses of a chunk stay in the second-level cache
_LEAST_SAMPLES = 16  # below which BLAS runs at the speed of a matrix-vector product

Responses = Callable[[slice], Array]  # flat responses, made for a few samples at a time
Term = Callable[[list[Array], Array], list[Array]]  # from samples' parts and values to arrays


class Features:
    """The matrix F whose rows are the parts of the covariates under a projection.

    That is all of the covariates that one tangent space depends on. At a low rank F is formed, in
    one read of them. At a high rank, and for vectors, it would be no smaller than they are, so the
    projection acts on the other operand of each product instead.
    """

    def __init__(self, covariates: Rows, projection: Projection) -> None:
        self._parts_of: Callable[[Array], list[Array]]
        if 2 * projection.size <= prod(projection.shape):
            self._rows = covariates.mapped(projection)
            self._parts_of, self._rows_of = projection.split, projection.joined
        else:
            self._rows = covariates
            self._parts_of, self._rows_of = projection.parts, projection.expand

    def times(self, parts: Sequence[Array]) -> Array:
        """F times a matrix, whose columns are given as stacked parts."""
        return self._rows.times(self._rows_of(parts).T)

    def transposed_times(self, matrix: Array) -> list[Array]:
        """The columns of Fᵀ matrix, as stacked parts."""
        return self._parts_of(self._rows.transposed_times(matrix).T)

    def summed(self, term: Term, values: Array) -> list[Array]:
        """The sums over chunks of samples of the arrays in `term(their parts, their values)`."""
        return list(self._rows.summed(partial(_on_parts, term, self._parts_of), values))


def _on_parts(
    term: Term, parts_of: Callable[[Array], list[Array]], rows: Array, values: Array
) -> Array:
    """The arrays of a term in one array of objects, so that `+` adds terms item by item."""
    return np.fromiter(term(parts_of(rows), values), object)


class Differential:
    """The map from (B, D_k) to the responses of B ×_k U_k + Σ_k C_k ×_k D_k ×_{j≠k} U_j.

    Args:
        covariates: The samples.
        tensor: Gives the factors U_k.
        cores: C_k for each mode that moves, in the order of the modes.

    Attributes:
        inputs: The projection on the covariates' factors.
        outputs: The projection on the responses' factors.
        input_cores: C_k for the covariates' modes, as S × r_k × R / r_k.
        output_cores: C_l for the responses' modes, as R × s_l × S / s_l.
    """

    def __init__(self, covariates: Rows, tensor: TuckerTensor, cores: Mapping[int, Array]) -> None:
        self.samples, order = covariates.shape[0], len(covariates.shape) - 1
        self.inputs = Projection(tensor.factors[:order], (k for k in cores if k < order))
        self.outputs = Projection(tensor.factors[order:], (k - order for k in cores if k >= order))
        self.features = Features(covariates, self.inputs)
        height, width = self.inputs.width, self.outputs.width
        self.input_cores = [
            self.inputs.unfolded(cores[k].reshape(height, width).T, k) for k in self.inputs.modes
        ]
        self.output_cores = [self.outputs.unfolded(cores[order + k], k) for k in self.outputs.modes]

        # One product with the features gives the scores, and the dual of each response mode.
        matrices = [core.reshape(height, width) for core in (tensor.core, *self.output_cores)]
        products = self.features.times([np.hstack(matrices).T])
        self._scores, *duals = np.split(products, len(matrices), axis=1)
        self._duals = [d.reshape(-1, *c.shape[1:]) for d, c in zip(duals, self.output_cores)]
        chunks = self.samples // max(_VALUES_PER_CHUNK // prod(self.outputs.shape), _LEAST_SAMPLES)
        self._chunks = even_slices(self.samples, chunks)

    def values(self) -> Array:
        """The responses of the tensor itself."""
        return self.gathered(lambda at: self.outputs.expand([self._scores[at]]))

    def times(self, parts: Sequence[Array]) -> Responses:
        """The responses for B and the D_k."""
        core, *moves = parts
        sides = map(np.matmul, moves, self.input_cores)
        scores = self.features.times([core.reshape(self.inputs.width, -1).T, *sides])
        moving = list(zip(moves[len(self.input_cores) :], self._duals))
        return lambda at: self.outputs.expand([scores[at], *(e @ dual[at] for e, dual in moving)])

    def transpose(self, responses: Responses) -> Array:
        """The adjoint of `times`, with B and the D_k in one flat array."""
        scores = np.empty(self._scores.shape)

        def term(at: slice) -> Array:
            scores[at], *sides = self.outputs.parts(responses(at))
            return flatten(
                [np.empty(0), *(summed_products(s, d[at]) for s, d in zip(sides, self._duals))]
            )

        output_moves = parallel_sum(term, self._chunks)
        core, *sides = self.features.transposed_times(scores)
        return flatten([core.T, *map(summed_products, sides, self.input_cores), output_moves])

    def gathered(self, responses: Responses) -> Array:
        """The responses of all samples, in one flat array."""
        result = np.empty((self.samples, prod(self.outputs.shape)))
        in_parallel(lambda at: np.copyto(result[at], responses(at)), self._chunks)
        return result.ravel()
