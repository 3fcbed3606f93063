"""How the size of a residual depends on its features: a gamma regression with a log link.

The logarithm of the mean absolute residual is a sum of piecewise linear curves, one for each
feature. With a knot at every value, as for the index of a slice, a curve is a separate effect for
each value.

The curves are fitted one at a time, in a few sweeps, by iterative scaling (Darroch and Ratcliff,
Ann. Math. Statist. 1972). The scale at a knot is multiplied by the mean ratio of the nearby
residuals to their scale. That mean counts some imaginary ratios of 1 too, which shrinks it.
Cross-validation chooses their number for each update, or skips the update, so a feature that says
nothing keeps a flat curve.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._support.arrays import Array

PARTS = 4  # of the residuals, each of which gets its scale from the others
_SWEEPS = 2
_PRIOR_COUNTS = 4.0 ** np.arange(-1, 7)  # the numbers of imaginary ratios that are tried
# No residual counts as more than this many times its scale, so that outliers do not set the scale.
_LARGEST_RATIO = 8.0


class Curve(NamedTuple):
    """A function that is linear between its knots, and constant beyond them."""

    knots: Array
    values: Array

    def __call__(self, feature: Array) -> Array:
        return np.interp(feature, self.knots, self.values)


def fit_scale(
    sizes: Array, features: Sequence[Array], knots: Sequence[Array], parts: Array
) -> tuple[list[Curve], Array]:
    """Fit the curves, and give each residual a scale that was fitted without it.

    Args:
        sizes: The absolute residuals.
        features: For each feature, its value at each residual.
        knots: For each feature, the rising knots of its curve.
        parts: For each residual, a number below `PARTS`. Related residuals must share a part.

    Returns:
        The curves of all the residuals, and each residual's scale by the curves of the other
            parts. Both are relative to the mean of `sizes`, which must be positive.
    """
    sizes = sizes / sizes.mean()
    bases = [_HatBasis(*pair, parts) for pair in zip(features, knots)]
    curves = [Curve(places, np.zeros(len(places))) for places in knots]
    # The regressions run side by side, in rows. Row p leaves out part p, and the last has all.
    scales = np.ones((PARTS + 1, len(sizes)))
    for _ in range(_SWEEPS):
        for curve, basis in zip(curves, bases):
            ratios = np.minimum(sizes / scales, _LARGEST_RATIO)
            updates = np.log(_best_factors(basis.sums(ratios), basis.counts))
            scales *= np.exp(basis.evaluate(updates))
            curve.values[:] += updates[-1]
    return curves, scales[parts, np.arange(len(sizes))]


class _HatBasis:
    """One feature's hat functions at the residuals, as a sparse matrix with a column per knot.

    Attributes:
        counts: The sum of each hat function over each part.
    """

    def __init__(self, feature: Array, knots: Array, parts: Array) -> None:
        count, width = len(feature), len(knots)
        place = np.interp(feature, knots, np.arange(width))
        below = place.astype(np.intp)
        columns = np.column_stack([below, np.minimum(below + 1, width - 1)]).ravel()
        heights = np.column_stack([1 - (place - below), place - below]).ravel()
        starts = np.arange(0, 2 * count + 1, 2)  # a residual lies under two hats
        self._hats = scipy.sparse.csr_array((heights, columns, starts), (count, width))
        by_part = columns + width * parts.repeat(2)
        self._by_part = scipy.sparse.csc_array((heights, by_part, starts), (PARTS * width, count))
        self.counts = self.sums(np.ones((1, count)))[0]

    def evaluate(self, curves: Array) -> Array:
        """For each row of values at the knots, the values at the residuals."""
        return (self._hats @ curves.T).T

    def sums(self, values: Array) -> Array:
        """For each row of values at the residuals, their weighted sums by part and by knot."""
        return (self._by_part @ values.T).T.reshape(len(values), PARTS, -1)


def _best_factors(sums: Array, counts: Array) -> Array:
    """For each regression and knot, the shrunken mean ratio that best fits the parts left out.

    Args:
        sums: The sums of the ratios of residuals to scales, by regression, part and knot.
        counts: The number of terms in those sums, by part and knot.
    """
    is_fitted = 1 - np.eye(PARTS + 1, PARTS)[..., None]
    fitted_sums, fitted_counts = (sums * is_fitted).sum(axis=1), (counts * is_fitted).sum(axis=1)
    left_out_sums = sums[np.arange(PARTS), np.arange(PARTS)]
    priors = _PRIOR_COUNTS[:, None, None]
    candidates = (fitted_sums + priors) / (fitted_counts + priors)
    tested = candidates[:, :PARTS]
    deviances = np.sum(left_out_sums / tested + counts * np.log(tested), axis=(1, 2))
    if deviances.min() >= left_out_sums.sum():  # that of no update
        return np.ones(fitted_sums.shape)
    return candidates[deviances.argmin()]
