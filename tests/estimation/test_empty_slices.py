"""The filling of a factor's empty rows, against a Gaussian field's conditional mean."""

import numpy as np
import pytest
from planted import expand, hosvd, random_tucker, relative_error

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.rules import RULES
from pymanopt_tucker._estimators.selection.empty_slices import filled, rows_on_grid

SIZE = 60
PLACES = np.arange(SIZE)
SEEN = ~np.isin(PLACES, [0, 1, 9, 20, 21, 22, 41, 59])


def waves():
    """An array of rank 2 whose first mode is smooth."""
    rows = np.column_stack([np.sin(PLACES / 6), 2 + np.cos(PLACES / 9)])
    return np.tensordot(rows, np.random.default_rng(0).standard_normal((2, 4, 3)), 1)


def fitted(array, is_seen):
    """What a fit knows of the array: its empty slices are zero."""
    return pt.TuckerTensor(*hosvd(array * is_seen[:, None, None], (2, 4, 3)))


def conditional_means(rows):
    """Yield the rows at all places given the seen ones, under each Matérn covariance."""
    differences, mean = np.diff(np.eye(SIZE), axis=0), rows[SEEN].mean(axis=0)
    for cutoff in RULES.kriging_cutoffs:
        for power in (1, 2):
            root = cutoff * np.eye(SIZE) + differences.T @ differences
            covariance = np.linalg.matrix_power(root, -power)
            weights = np.linalg.solve(covariance[SEEN][:, SEEN], rows[SEEN] - mean)
            yield mean + covariance[:, SEEN] @ weights


def test_the_rows_are_the_conditional_mean_under_the_covariance_that_suits_them_best():
    tensor = fitted(waves(), SEEN)
    rows, rivals = rows_on_grid(tensor, 0, PLACES, SEEN), [*conditional_means(tensor.factors[0])]
    errors = [relative_error((tensor.core, each, *tensor.factors[1:]), waves()) for each in rivals]
    assert relative_error(rows, rivals[np.argmin(errors)]) < 1e-7


def test_slices_go_by_their_places_and_not_by_their_positions():
    order = np.random.default_rng(0).permutation(SIZE)
    in_order = filled(fitted(waves(), SEEN), {0: SEEN}, {0: PLACES})
    shuffled = filled(fitted(waves()[order], SEEN[order]), {0: SEEN[order]}, {0: order})
    assert in_order.interpolated == shuffled.interpolated == (0,)
    assert relative_error(shuffled.tensor, expand(in_order.tensor)[order]) < 1e-9
    assert relative_error(expand(in_order.tensor)[2:-1], waves()[2:-1]) < 1e-3


@pytest.mark.parametrize("ordered", [{}, {0: PLACES}], ids=["no order", "an order of no use"])
def test_otherwise_an_empty_slice_is_the_mean_slice(ordered):
    array = expand(random_tucker((SIZE, 4, 3), (2, 4, 3)))
    result = filled(fitted(array, SEEN), {0: SEEN}, ordered)
    expected = np.where(SEEN[:, None, None], array, array[SEEN].mean(axis=0))
    assert result.interpolated == () and relative_error(result.tensor, expected) < 1e-12
