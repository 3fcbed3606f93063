"""The held-out sets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.selection.folds import Groups, hold_out
from pymanopt_tucker._estimators.solvers.profile import ProfiledObjective


def held_out(design, weights=None, observations=None, loss="squared", ordered=(), variables=()):
    observations = np.ones(design.n_observations) if observations is None else observations
    objective = ProfiledObjective.checked(design, observations, loss, weights)
    return hold_out(
        objective, Groups(objective), np.random.default_rng(0), ordered, variables
    ).folds


@given(st.lists(st.integers(1, 9), min_size=2, max_size=4), st.integers(1, 80), st.integers(0, 99))
def test_repeats_stay_together_and_no_slice_is_emptied(shape, count, seed):
    indices = np.random.default_rng(seed).integers(shape, size=(count, len(shape)))
    sets = held_out(pt.EntryDesign(indices, shape))
    for positions in sets:
        kept = np.delete(indices, positions, axis=0)
        assert not set(map(tuple, kept)) & set(map(tuple, indices[positions]))
        assert all(set(ours) == set(theirs) for ours, theirs in zip(kept.T, indices.T))


def test_repeated_covariates_stay_together_and_weightless_ones_stay_out():
    covariates = np.tile(np.random.default_rng(0).standard_normal((41, 5, 3)), (3, 1, 1))
    weights = np.arange(123) % 41 > 0
    sets = held_out(pt.DenseDesign(covariates), weights)
    assert sorted(np.concatenate(sets)) == list(np.flatnonzero(weights))
    assert all(set(np.unique(part % 41, return_counts=True)[1]) == {3} for part in sets)


def test_a_rare_class_is_dealt_out_evenly():
    labels = np.arange(200) < 10
    design = pt.DenseDesign(np.random.default_rng(0).standard_normal((200, 2, 2)))
    sets = held_out(design, observations=labels, loss="logistic")
    assert [labels[part].sum() for part in sets] == [1] * 10


@pytest.mark.parametrize(("size", "folds"), [(10, 10), (15, 3), (40, 1)])
def test_few_observations_get_more_folds(size, folds):
    assert len(held_out(pt.IdentityDesign((size,) * 3))) == folds


def masks_of_folds(known, **modes):
    """For each fold of an array with these known entries, a mask of those that it holds out."""
    indices = np.argwhere(known)
    folds = held_out(pt.EntryDesign(indices, known.shape), **modes)
    masks = np.zeros((len(folds), *known.shape), bool)
    for mask, positions in zip(masks, folds):
        mask[tuple(indices[positions].T)] = True
    return masks


def mask_of(spans, shape=(30, 40, 24), share=0.3, seed=0):
    """Known entries, where blocks of the given spans are missing. Runs begin anywhere."""
    rng = np.random.default_rng(seed)
    coarse = rng.random([size // span for size, span in zip(shape, spans)]) > share
    mask = np.kron(coarse, np.ones(spans, bool))
    return np.apply_along_axis(lambda fibre: np.roll(fibre, rng.integers(24)), 2, mask)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_scattered_holes_are_imitated_by_scattered_entries(share):
    known = mask_of((1, 1, 1), share=share)
    held = masks_of_folds(known)[0]
    assert held.sum() / known.sum() == pytest.approx(0.1, abs=0.01)
    for mode in range(3):
        has_known_neighbour = held & np.roll(known, 1, mode)
        assert np.roll(held, 1, mode)[has_known_neighbour].mean() < 0.2


def test_missing_fibres_are_held_out_whole_and_in_their_share_of_the_holes():
    fibres = mask_of((1, 1, 24), share=0.2)
    known = fibres & mask_of((1, 1, 1), share=0.25, seed=1)
    held = masks_of_folds(known)[0]
    emptied = ~(known & ~held).any(axis=2, keepdims=True)
    assert held.sum() / known.sum() == pytest.approx(0.1, abs=0.02)
    share = (~fibres).sum() / (~known).sum()
    assert (held & emptied).sum() / held.sum() == pytest.approx(share, abs=0.1)


def test_outages_are_held_out_as_runs():
    known = mask_of((1, 1, 6), share=0.2)
    held = masks_of_folds(known, ordered=(2,))[0]
    runs = np.sum(held & ~np.roll(held, 1, axis=2))
    assert held.sum() / runs > 4


def test_holes_in_one_column_are_imitated_in_that_column_and_use_all_of_it():
    known = np.ones((200, 6), bool)
    known[np.random.default_rng(0).random(200) < 0.25, 4] = False
    uses = masks_of_folds(known).sum(axis=0)
    assert not np.delete(uses, 4, axis=1).any()
    assert np.mean(uses[known[:, 4], 4] > 0) > 0.8


@pytest.mark.parametrize("shape", [(60, 30), (12, 200)], ids=str)
def test_the_last_years_of_some_units_are_imitated_by_those_of_others(shape):
    known = np.ones(shape, bool)
    known[[1, 5, 6], -8:] = False
    for held in masks_of_folds(known, ordered=(1,)):
        units = held.any(axis=1)
        assert units.any() and held[units, -8:].all() and not held[:, :-8].any()


def test_a_cloud_is_moved_whole():
    rows, columns = np.ogrid[:50, :60]
    known = (rows - 20) ** 2 + (columns - 25) ** 2 > 36
    sizes = masks_of_folds(known, ordered=(0, 1)).sum(axis=(1, 2))
    assert np.median(sizes) > 0.8 * (~known).sum()


def test_a_few_holes_are_imitated_if_they_reach_enough_entries():
    known = np.ones((60, 30), bool)
    known[7, -4:] = False
    assert not masks_of_folds(known, ordered=(1,))[..., :-4].any()


def test_holes_never_move_along_variables():
    known = np.ones((12, 100), bool)
    known[::3, :5] = False
    assert not masks_of_folds(known, variables=(1,))[..., 5:].any()


def test_an_array_too_large_to_index_flatly_has_folds():
    shape = (10**4,) * 6
    indices = np.random.default_rng(0).integers(40, size=(3000, 6)) * 250
    folds = held_out(pt.EntryDesign(indices, shape))
    assert len(folds) > 2 and all(250 < len(fold) < 350 for fold in folds)
