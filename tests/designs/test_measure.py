"""`Design.measure` and `TuckerTensor.entries`: their derivatives, and what they remember."""

import gc
import pickle
import tracemalloc

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from costs import contract
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from planted import KINDS, expand, plant, random_tucker

import pymanopt_tucker as pt
from pymanopt_tucker._designs.entries import design as entry_design
from pymanopt_tucker._designs.entries import lookup


def parts_of(shape, rank, rng):
    return list(map(np.random.default_rng(rng).standard_normal, [rank, *zip(shape, rank)]))


def derivatives(read, point, direction):
    """The value, gradient and Hessian product of a nonlinear function of `read`."""

    def cost(parts):
        return anp.sum(anp.sin(read(*parts)))

    product, gradient = autograd.make_hvp(cost)(point)
    return np.concatenate([np.ravel(x) for x in (cost(point), *gradient, *product(direction))])


@given(
    kind=st.sampled_from(KINDS),
    sizes=st.lists(st.tuples(st.integers(1, 4), st.integers(1, 3)), min_size=2, max_size=4),
    seed=st.integers(0, 99),
)
def test_derivatives_are_those_of_the_matrix_on_the_full_array(kind, sizes, seed):
    shape, rank = zip(*sizes)  # at any rank, and with factors that are not orthonormal
    case = plant(kind, shape, (1,) * len(shape), count=60, rng=seed)
    point, direction, design = parts_of(shape, rank, seed), parts_of(shape, rank, 100), case.design
    ours = derivatives(lambda *x: design.measure(pt.TuckerTensor(*x)), point, direction)
    expected = derivatives(lambda *x: case.matrix @ anp.ravel(contract(*x)), point, direction)
    assert_allclose(ours, expected, atol=1e-10 * abs(expected).max())


def test_the_compiled_kernel_gives_the_same_derivatives(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr(entry_design, "_NANOSECONDS_WORTH_COMPILING", 0)
    shape, rank = (9, 8, 7), (2, 3, 5)
    indices = np.random.default_rng(0).integers(shape, size=(300, 3))
    point, direction = parts_of(shape, rank, 1), parts_of(shape, rank, 2)
    ours = derivatives(lambda *x: pt.TuckerTensor(*x).entries(indices), point, direction)
    expected = derivatives(lambda *x: contract(*x)[tuple(indices.T)], point, direction)
    assert_allclose(ours, expected, atol=1e-11 * abs(expected).max())


def test_a_hessian_product_makes_three_passes_and_no_more(monkeypatch):
    case, passes = plant("entries"), []
    design, point = case.design, list(case.start())
    measure, pullback = entry_design.EntryOperator.measure, entry_design.EntryOperator.pullback

    def counted(function):
        return lambda *arguments: passes.append(1) or function(*arguments)

    monkeypatch.setattr(entry_design.EntryOperator, "measure", counted(measure))
    monkeypatch.setattr(entry_design.EntryOperator, "pullback", lambda *a: counted(pullback(*a)))
    for seed, expected in enumerate([5, 8, 11]):
        direction = parts_of(case.truth.shape, case.truth.rank, seed)
        derivatives(lambda *x: design.measure(pt.TuckerTensor(*x)), point, direction)
        assert len(passes) == expected


def test_memory_is_linear_in_the_observations():
    shape, rank = (2000,) * 3, (3,) * 3
    indices = np.random.default_rng(0).integers(shape, size=(5000, 3))
    point = parts_of(shape, rank, 0)
    tracemalloc.start()
    derivatives(lambda *x: pt.TuckerTensor(*x).entries(indices), point, point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7  # the full array has 6e10 bytes, and one unfolding's Gram matrix 3e7


@pytest.mark.parametrize(
    "form",
    [lambda x: x, lambda x: tuple(x.T), lambda x: x[:, :], lambda x: x.astype(float), list],
    ids=["array", "columns", "view", "floats", "list"],
)
@pytest.mark.parametrize("row", [0, 199])
def test_indices_that_change_in_place_are_noticed(form, row):
    tensor = random_tucker((6, 5, 4), (2, 2, 2))
    indices = np.random.default_rng(0).integers(4, size=(200, 3))
    tensor.entries(form(indices))
    indices[row, 1] = 4
    assert_allclose(tensor.entries(form(indices)), expand(tensor)[tuple(indices.T)])
    indices[row, 1] = 5
    with pytest.raises(ValueError, match="out of range"):
        tensor.entries(form(indices))


def test_known_indices_are_checked_against_another_shape():
    indices = np.array([[4, 4]])
    random_tucker((5, 5), (2, 2)).entries(indices)
    with pytest.raises(ValueError, match="out of range"):
        random_tucker((4, 5), (2, 2)).entries(indices)


def test_parts_and_results_that_change_in_place_are_noticed():
    case = plant("entries")
    design, tensor = case.design, case.start()
    design.measure(tensor)[:] = 0
    assert_allclose(design.measure(tensor), case.matrix @ expand(tensor).ravel())
    tensor.core[0] += 1
    assert_allclose(design.measure(tensor), case.matrix @ expand(tensor).ravel())


def test_a_long_list_is_forgotten_with_its_array_and_a_short_one_is_kept(monkeypatch):
    monkeypatch.setattr(lookup, "_MOST_ORPHANED_ENTRIES", 100)
    monkeypatch.setattr(lookup, "_recent", [])
    short, long = np.zeros((50, 2), int), np.zeros((101, 2), int)
    form = lookup.entries_at(short.copy(), (3, 3))
    assert lookup.entries_at(long, (3, 3)) is lookup.entries_at(long[:], (3, 3))
    del long
    gc.collect()
    assert [known.form for known in lookup._recent] == [form]
    assert lookup.entries_at(short.copy(), (3, 3)) is form


def test_a_design_pickles_after_it_was_differentiated():
    case = plant("entries")
    design, point = case.design, list(case.truth)
    derivatives(lambda *x: design.measure(pt.TuckerTensor(*x)), point, point)
    assert_allclose(pickle.loads(pickle.dumps(design)).measure(case.truth), case.observations)


class Scaled(pt.Design):
    def __init__(self, shape):
        super().__init__(shape, np.prod(shape))
        self.scale = 1

    def forward(self, tensor):
        return self.scale * tensor.ravel()

    def adjoint(self, values):
        return self.scale * values.reshape(self.shape)


def test_a_users_design_measures_as_it_is_now():
    tensor, design = random_tucker((6, 5, 4), (2, 2, 2)), Scaled((6, 5, 4))
    design.measure(tensor)
    design.scale = 3
    assert_allclose(design.measure(tuple(tensor)), 3 * expand(tensor).ravel())


def test_a_users_own_attribute_called_measure_is_left_alone():
    tensor, design = random_tucker((6, 5, 4), (2, 2, 2)), Scaled((6, 5, 4))
    design.measure = "Lebesgue"
    assert pt.fit(design, expand(tensor).ravel(), 2).tensor.distance(tensor) < 1e-8


@pytest.mark.parametrize(
    ("tensor", "error", "message"),
    [
        (np.ones((6, 5, 4)), TypeError, r"forward\(\)"),
        (random_tucker((6, 5, 5), (2, 2, 2)), ValueError, r"\(6, 5, 4\).*\(6, 5, 5\)"),
    ],
)
def test_what_cannot_be_measured_is_named(tensor, error, message):
    with pytest.raises(error, match=message):
        pt.IdentityDesign((6, 5, 4)).measure(tensor)
