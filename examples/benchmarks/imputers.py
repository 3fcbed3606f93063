"""What a user would try in place of `complete`.

Each function takes an array with NaN at its holes, and yields it filled, once for each setting that
is worth trying. It yields nothing where the method does not apply.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage.restoration import inpaint_biharmonic
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from tensorly import fold, tucker_to_tensor, unfold
from tensorly.decomposition import tucker

Array = NDArray[np.float64]

MOST_COLUMNS = 200  # for `IterativeImputer`, which fits a regression for each in every round
MOST_ROWS = 25_000  # for `KNNImputer`, which compares every pair of them


def additive_model(holes: Array, shrinkage: float = 0, sweeps: int = 5) -> Array:
    """Return the mean plus an effect for each slice of each mode, fitted by backfitting.

    An effect is shrunk as if its slice had `shrinkage` more entries, all with no residual.
    """
    model = np.full(holes.shape, np.nanmean(holes))
    effects = [0.0] * holes.ndim
    for mode in [*range(holes.ndim)] * sweeps:
        others = tuple(k for k in range(holes.ndim) if k != mode)
        counts = np.isfinite(holes).sum(axis=others, keepdims=True)
        model -= effects[mode]
        sums = np.nansum(holes - model, axis=others, keepdims=True)
        effects[mode] = sums / np.maximum(counts + shrinkage, 1)
        model += effects[mode]
    return model


def shrunken_means(holes: Array) -> Iterator[Array]:
    """The baseline of recommender systems (Koren, 2010)."""
    for shrinkage in (0, 1, 3, 10, 30):
        yield additive_model(holes, shrinkage, sweeps=15)


def interpolation(holes: Array, ordered_modes: Sequence[int]) -> Iterator[Array]:
    """Straight lines along one mode, as in `DataFrame.interpolate(limit_direction="both")`.

    A fibre with no entry at all gets the additive model.
    """

    def along(fibre: Array) -> Array:
        (seen,) = np.nonzero(np.isfinite(fibre))
        return np.interp(range(len(fibre)), seen, fibre[seen]) if len(seen) else fibre

    for mode in ordered_modes:
        filled = np.apply_along_axis(along, mode, holes)
        yield np.where(np.isnan(filled), additive_model(holes), filled)


def biharmonic(holes: Array) -> Iterator[Array]:
    """scikit-image's inpainting, on each channel of a picture."""
    channels = np.moveaxis(np.atleast_3d(holes), 2, 0)
    filled = [inpaint_biharmonic(np.nan_to_num(each), np.isnan(each)) for each in channels]
    yield np.stack(filled, axis=2).reshape(holes.shape)


def masked_tucker(holes: Array, ranks: Sequence[tuple[int, ...]]) -> Iterator[Array]:
    """TensorLy's, for 200 iterations, with the holes first filled by the additive model."""
    seen = np.isfinite(holes)
    start = np.where(seen, holes, additive_model(holes))
    for rank in ranks:
        parts = tucker(start, rank, mask=seen, n_iter_max=200, tol=0, random_state=0)
        yield tucker_to_tensor(parts)


def iterative_imputer(holes: Array) -> Iterator[Array]:
    imputer = IterativeImputer(random_state=0)
    return _on_unfoldings(holes, imputer, lambda rows, columns: columns <= MOST_COLUMNS)


def nearest_neighbours(holes: Array) -> Iterator[Array]:
    for count in (5, 15):
        imputer = KNNImputer(n_neighbors=count, weights="distance")
        yield from _on_unfoldings(holes, imputer, lambda rows, columns: rows <= MOST_ROWS)


def _on_unfoldings(holes: Array, imputer: Any, suits: Callable[..., bool]) -> Iterator[Array]:
    """Run an imputer of tables with each mode as the samples, and with each as the features."""
    orientations = (False,) if holes.ndim == 2 else (False, True)
    for mode, transposed in product(range(holes.ndim), orientations):
        matrix = unfold(holes, mode).T if transposed else unfold(holes, mode)
        if suits(*matrix.shape):
            filled = imputer.set_params(keep_empty_features=True).fit_transform(matrix)
            filled[:, np.isnan(matrix).all(axis=0)] = np.nanmean(matrix)  # in place of zeros
            yield fold(filled.T if transposed else filled, mode, holes.shape)
