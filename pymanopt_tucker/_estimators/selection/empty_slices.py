"""Slices with no observation: how they are filled.

A fit that is smooth in a mode fills that mode's empty slices itself. Any other fit says nothing of
them, and they are filled afterwards, as rows of the mode's factor. In a mode with no order they get
the mean row. In a mode that looks ordered they are interpolated, if that predicts hidden rows
better. So a model is chosen for the holes in the slices that are seen, and a few empty days cannot
make it worse at all the others.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve

from ..._support.arrays import Array, Shape
from ..._tensors.algebra import unfold
from ..._tensors.hosvd import orthonormalized
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from .smoothness import Places


class Filled(NamedTuple):
    """A tensor with its empty slices filled, and the modes in which that was by interpolation."""

    tensor: TuckerTensor
    interpolated: Shape


def filled(tensor: TuckerTensor, seen_slices: dict[int, Array], ordered: Places) -> Filled:
    """Fill the slices that are not seen, in each of the given modes of an orthonormal tensor."""
    interpolated = []
    for mode, is_seen in seen_slices.items():
        core, *factors = tensor
        rows = None
        if mode in ordered:
            rows = rows_on_grid(tensor, mode, ordered[mode], is_seen)
        if rows is not None:
            interpolated.append(mode)
        if not is_seen.all():
            fill = factors[mode][is_seen].mean(axis=0) if rows is None else rows[ordered[mode]]
            factors[mode] = np.where(is_seen[:, None], factors[mode], fill)
            tensor = orthonormalized(TuckerTensor(core, *factors))
    return Filled(tensor, tuple(interpolated))


def rows_on_grid(tensor: TuckerTensor, mode: int, places: Array, is_seen: Array) -> Array | None:
    """Return a factor's rows at all places of its grid, or `None` if the mean row does as well.

    The rows are interpolated by kriging under a Matérn covariance. Its smoothness and its range
    are those that best predict every other seen row from the others.
    """
    order = np.argsort(places[is_seen])
    known, rows = places[is_seen][order], tensor.factors[mode][is_seen][order]
    mean = rows.mean(axis=0)
    rows, core = rows - mean, unfold(tensor.core, mode)
    gram = core @ core.T  # it turns a distance between rows into one between slices
    is_hidden = np.arange(len(known)) % 2 == 1

    def error(predicted: Array | float) -> float:
        misses = rows[is_hidden] - predicted
        return float(np.vdot(misses @ gram, misses))

    precisions = _matern_precisions(int(places.max()) + 1)
    errors = [
        error(_kriged(each, known[~is_hidden], rows[~is_hidden])[known[is_hidden]])
        for each in precisions
    ]
    if not min(errors) < error(0.0):
        return None
    return mean + _kriged(precisions[int(np.argmin(errors))], known, rows)


def _matern_precisions(size: int) -> list[scipy.sparse.csr_array]:
    """Return (ε + L)ᵛ for the Laplacian L of a path, with a few ranges and two smoothnesses.

    For a small ε, v = 1 interpolates linearly, and v = 2 by a cubic spline.
    """
    differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    laplacian, identity = differences.T @ differences, scipy.sparse.eye_array(size)
    roots = [(laplacian + cutoff * identity).tocsr() for cutoff in RULES.kriging_cutoffs]
    return [*roots, *(root @ root for root in roots)]


def _kriged(precision: scipy.sparse.csr_array, known: Array, rows: Array) -> Array:
    """Return the conditional mean of a Gaussian field at all places, given its rows at some."""
    result = np.zeros((precision.shape[0], rows.shape[1]))
    result[known] = rows
    unknown = np.setdiff1d(np.arange(len(result)), known)
    if len(unknown):
        system, right_side = precision[unknown][:, unknown].tocsc(), -(precision @ result)[unknown]
        result[unknown] = spsolve(system, right_side).reshape(right_side.shape)
    return result
