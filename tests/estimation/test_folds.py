"""The held-out sets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.selection.folds import Groups, hold_out
from pymanopt_tucker._estimators.selection.holes import hole_patterns
from pymanopt_tucker._estimators.solvers.profile import ProfiledObjective


def held_out(design, weights=None, observations=None, loss="squared"):
    observations = np.ones(design.n_observations) if observations is None else observations
    objective = ProfiledObjective.checked(design, observations, loss, weights)
    return hold_out(objective, Groups(objective), np.random.default_rng(0)).folds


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


def mask_of(spans, shape=(30, 40, 24), share=0.3, seed=0):
    """Known entries, where blocks of the given spans are missing. Runs begin anywhere."""
    rng = np.random.default_rng(seed)
    coarse = rng.random([size // span for size, span in zip(shape, spans)]) > share
    mask = np.kron(coarse, np.ones(spans, bool))
    return np.apply_along_axis(lambda fibre: np.roll(fibre, rng.integers(24)), 2, mask)


def patterns_of(mask):
    return hole_patterns(np.array(np.nonzero(mask)), mask.shape)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.95])
def test_scattered_holes_are_single_entries_though_chance_empties_fibres(share):
    assert patterns_of(mask_of((1, 1, 1), share=share)) == {(1, 1, 1): 1}


def test_fibres_slabs_and_runs_are_told():
    assert patterns_of(mask_of((1, 1, 24)))[1, 1, 24] > 0.85
    slabs = np.broadcast_to(mask_of((1, 1, 24))[..., :1, None], (30, 40, 5, 6))
    assert patterns_of(slabs)[1, 1, 5, 6] > 0.85
    runs = patterns_of(mask_of((1, 1, 6), share=0.2))
    (_, _, length), share = max(runs.items(), key=lambda item: item[1])
    assert 6 <= length <= 9 and share > 0.85


def test_a_mixture_is_held_out_in_its_shares():
    fibres, entries = mask_of((1, 1, 24), share=0.2), mask_of((1, 1, 1), share=0.25, seed=1)
    mask = fibres & entries
    (positions,) = held_out(pt.EntryDesign(np.nonzero(mask), mask.shape))
    held = np.zeros(mask.shape, bool)
    held[tuple(np.argwhere(mask)[positions].T)] = True
    emptied = ~(mask & ~held).any(axis=2, keepdims=True)
    assert len(positions) / mask.sum() == pytest.approx(0.1, abs=0.02)
    assert (held & emptied).sum() / held.sum() == pytest.approx(
        (~fibres).sum() / (~mask).sum(), abs=0.1
    )


def test_a_fibre_that_is_held_out_is_one_block_and_a_single_entry_another():
    mask = mask_of((1, 1, 24), share=0.2) & mask_of((1, 1, 1), share=0.25, seed=1)
    indices = np.argwhere(mask)
    design = pt.EntryDesign(indices, mask.shape)
    objective = ProfiledObjective.checked(design, np.ones(len(indices)), "squared", None)
    (positions,), (blocks,) = hold_out(objective, Groups(objective), np.random.default_rng(0))
    members = [indices[positions[blocks == block]] for block in np.unique(blocks)]
    fibres = [own for own in members if len(own) > 12]
    assert len(fibres) > 20 and sum(len(own) == 1 for own in members) > 500
    assert all(len(own) == mask[own[0, 0], own[0, 1]].sum() for own in fibres)


def test_the_holes_of_dead_sensors_are_copied_onto_the_others():
    mask = np.ones((20, 30, 8), bool)
    mask[:3, 4:] = False
    indices = np.argwhere(mask)
    held = indices[np.concatenate(held_out(pt.EntryDesign(indices, mask.shape)))]
    assert sorted(map(tuple, held)) == [*map(tuple, indices[np.all(indices >= [3, 4, 0], axis=1)])]
