"""An inverse of JᵀWJ + shift·I, from the split of the normal equations.

Under weights per sample, the factor of each response mode has a block of its own, with a closed
form, and the rest is one regression of the scores on the features. That stays so for weights that
are a product of one vector per axis, once a factor's step is orthogonal to the factor under those
weights. Other weights are replaced by the product that has their margins.

The blocks on the diagonal alone would not do. Correlated covariates couple the core with their
factors, and conjugate gradients then need tens of times as many iterations.
"""

from math import prod

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._support.arrays import Array
from ..._tensors.algebra import flatten, khatri_rao, mode_product, unfold
from ..jacobian import Operator
from .differential import Differential
from .kronecker import complement_inverse, weighted_eigenpairs
from .projection import Projection, summed_products
from .regression import Equations, ScoreRegression, separate_inverses

_WIDEST = 2048  # rows of a matrix to factor: 34 MB, and a sum over the samples holds 16 of them
_FLOOR = 1e-12  # of a bound on the largest eigenvalue, as the direct solver adds to a singular one


class SplitInverse:
    """The preconditioner, on coordinates that obey the frame's constraint.

    Args:
        differential: J.
        frame: Its tangent space.
        weights: One row per sample, not all zero.
        shift: The multiple of the identity.
        squares: The covariates' sum of squares in each sample.
    """

    def __init__(
        self,
        differential: Differential,
        frame: TuckerFrame,
        weights: Array,
        shift: float,
        squares: Array,
    ) -> None:
        self._frame, inputs, outputs = frame, differential.inputs, differential.outputs
        weights, margins = _margins(weights, outputs)
        shift += _FLOOR * float(weights @ squares)
        # In these eigenvectors, the weights of the responses become one scale for each score.
        pairs = list(map(weighted_eigenpairs, outputs.factors, margins))
        self._rotation = Projection([vectors for _, vectors in pairs], [])
        scales = khatri_rao([np.ones((1, 1)), *(values[:, None] for values, _ in pairs)]).ravel()
        cores = [self._rotation(c.T).reshape(c.T.shape).T for c in differential.input_cores]
        equations = Equations(
            differential.features, frame.bases[: len(cores)], cores, weights, scales, shift
        )

        # The covariates' factors are solved for with the core, if that is affordable.
        self._inverses: dict[int, Operator] = {}  # of the factors that are solved for alone
        if cores and not _solves_jointly(inputs, outputs.width):
            self._inverses.update(zip(inputs.modes, separate_inverses(equations)))
            equations = equations._replace(factors=[], cores=[])
        self._regression, self._joint = ScoreRegression(equations), len(equations.factors)

        # Each of the responses' factors is solved for alone, which loses nothing.
        for mode, core in zip(outputs.modes, differential.output_cores):
            right = _column_gram(outputs, pairs, mode, core, self._regression.gram)
            inverse = complement_inverse(margins[mode], right, outputs.factors[mode], shift)
            self._inverses[len(inputs.factors) + mode] = inverse

    def __call__(self, residual: Array) -> Array:
        frame = self._frame
        core, *moves = frame.split(residual)
        rotated, *steps = self._regression(self._rotation(core), moves[: self._joint])
        solution = self._rotation.expand([rotated]).reshape(core.shape)
        for (mode, inverse), move in zip(self._inverses.items(), moves[self._joint :]):
            # The factor moves freely here. What lies in its own span is a move of the core.
            factor, dual = frame.factors[mode], frame.orthonormal_cores[mode]
            step = inverse(move + factor @ (unfold(core, mode) @ unfold(dual, mode).T))
            inside = factor.T @ step
            solution += mode_product(dual, inside, mode)
            steps.append(step - factor @ inside)
        return flatten([solution, *steps])


def can_invert(inputs: Projection) -> bool:
    """Whether the Gram matrices of the features and of each mode that moves can be factored."""
    return max([inputs.width, *(inputs.shape[mode] for mode in inputs.modes)]) <= _WIDEST


def _solves_jointly(inputs: Projection, scores: int) -> bool:
    """Whether a dense block for the covariates' factors is affordable. Vectors need none."""
    spare = {mode: inputs.shape[mode] - inputs.rank[mode] for mode in inputs.modes}
    unknowns = sum(size * inputs.rank[mode] for mode, size in spare.items())
    sides = sum(size * inputs.width // inputs.rank[mode] for mode, size in spare.items())
    is_vector = prod(inputs.shape) == max(inputs.shape)
    per_sample = min(scores * unknowns**2, sides**2)
    return not is_vector and unknowns <= _WIDEST and per_sample <= (2 * _WIDEST) ** 2


def _margins(weights: Array, outputs: Projection) -> tuple[Array, list[Array]]:
    """The product of vectors that has the same margins as the weights.

    It has a weight for each sample, and for each response mode one per slice, which is at most 1.
    """
    totals = weights.sum(axis=0).reshape(outputs.shape)
    sums = [unfold(totals, mode).sum(axis=1) for mode in range(totals.ndim)]
    margins = [vector / vector.max() for vector in sums]
    return weights.sum(axis=1) / prod(margin.sum() for margin in margins), margins


def _column_gram(
    outputs: Projection, pairs: list[tuple[Array, Array]], mode: int, core: Array, gram: Array
) -> Array:
    """The s_l × s_l block of each row of a response's factor, before that row's own weight."""
    roots = [vectors * np.sqrt(values) for values, vectors in pairs]
    roots[mode] = np.eye(outputs.rank[mode])
    weighted = outputs.unfolded(Projection(roots, [])(outputs.folded(core, mode)), mode)
    return summed_products(np.tensordot(gram, weighted, 1), weighted)
