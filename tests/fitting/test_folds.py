"""The held-out sets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymanopt_tucker as pt
from pymanopt_tucker._fitting.folds import Groups
from pymanopt_tucker._problems.objective import Objective


def held_out(design, weights=None, observations=None, loss="squared"):
    observations = np.ones(design.n_observations) if observations is None else observations
    groups = Groups(Objective.checked(design, observations, loss, weights))
    return [part.positions for part in groups.held_out_sets(np.random.default_rng(0))]


@given(st.lists(st.integers(1, 9), min_size=2, max_size=4), st.integers(1, 80), st.integers(0, 99))
def test_repeats_stay_together_and_no_slice_is_emptied(shape, count, seed):
    indices = np.random.default_rng(seed).integers(shape, size=(count, len(shape)))
    sets = held_out(pt.EntryDesign(indices, shape))
    assert len({position for part in sets for position in part}) == sum(map(len, sets))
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


@pytest.mark.parametrize(("size", "folds"), [(10, 10), (25, 4), (40, 1)])
def test_few_observations_get_more_folds(size, folds):
    assert len(held_out(pt.IdentityDesign((size,) * 3))) == folds
