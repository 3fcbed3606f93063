"""Over orders, shapes, ranks, dtypes and scales: a correct result, or this package's own error."""

from math import prod
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import KINDS, expand, hosvd, make_design, plant, relative_error, tangent_basis

import pymanopt_tucker as pt

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning"),
]

seeds = st.integers(0, 2**16)
units = st.sampled_from([1.0, 1e-100, 1e-30, 1e-7, 1e7, 1e30, 1e100])
dtypes = st.sampled_from(["f8", ">f8", "f4", "f2", "i8", "i1", "u1", "?"])


@st.composite
def shapes(draw):
    order = draw(st.integers(2, 5))
    largest = {2: 9, 3: 6, 4: 4, 5: 3}[order]
    return tuple(draw(st.lists(st.integers(1, largest), min_size=order, max_size=order)))


@st.composite
def shapes_and_ranks(draw):
    """One rank in five is drawn with no regard to the shape."""
    shape = draw(shapes())
    if draw(st.integers(0, 4)) == 4:
        return shape, tuple(draw(st.lists(st.integers(0, 5), min_size=2, max_size=5)))
    rank = [draw(st.integers(1, size)) for size in shape]
    return shape, tuple(min(r, prod(rank) // r) for r in rank)


def exists(shape, rank):
    fits = len(rank) == len(shape) and all(1 <= r <= p for r, p in zip(rank, shape))
    return fits and max(rank) ** 2 <= prod(rank)


def assert_refused(call):
    with pytest.raises(ValueError, match="rank") as caught:
        call()
    assert Path(pt.__file__).parent in caught.traceback[-1].path.parents


def stored(values, dtype, unit):
    """Values as a dtype would hold them. Only double precision reaches the extreme units."""
    if np.dtype(dtype).kind == "f":
        return (values * (unit if dtype.endswith("8") else 1)).astype(dtype)
    return np.round(40 * abs(values) / abs(values).max()).astype(dtype)


@settings(max_examples=100)
@given(shapes_and_ranks(), dtypes, units, seeds)
def test_any_array_is_decomposed_no_worse_than_by_the_hosvd(size, dtype, unit, seed):
    shape, rank = size
    array = stored(np.random.default_rng(seed).standard_normal(shape), dtype, unit)
    for call in (pt.st_hosvd, pt.t_hosvd, lambda *given: pt.decompose(*given, rng=0).tensor):
        if not exists(shape, rank):
            assert_refused(lambda call=call: call(array, rank))
            continue
        tensor, full = call(array, rank), array.astype(float)
        # Whatever the order of the modes, the error is within √d of the best.
        reference = relative_error(hosvd(full, rank), full)
        assert tensor.rank == rank
        assert relative_error(tensor, full) <= len(shape) ** 0.5 * reference + 1e-12


@settings(max_examples=100)
@given(
    shapes_and_ranks(),
    st.sampled_from(KINDS),
    dtypes,
    units,
    seeds,
    st.sampled_from(["direct", "cg"]),
)
def test_gauss_newton_recovers_any_planted_tensor(size, kind, dtype, unit, seed, inner_solver):
    shape, rank = size
    if not exists(shape, rank):
        return assert_refused(lambda: pt.FixedRankTucker(shape, rank))
    case = plant(kind, shape, rank, count=20 * prod(shape) if kind == "entries" else None, rng=seed)
    if kind in ("dense", "operator"):
        case.data = stored(case.data, dtype, unit)
    truth = unit * expand(case.truth)
    if kind in ("dense", "operator") and dtype.endswith("f8"):
        truth /= unit
    observations = case.matrix.astype(float) @ truth.ravel()
    design = make_design(kind, case.data, shape)
    problem = pt.EstimationProblem(pt.FixedRankTucker(shape, rank), design, observations)
    result = pt.RiemannianGaussNewton(verbosity=0, inner_solver=inner_solver).run(problem)
    assert result.converged
    assert relative_error(result.point, truth) < 1e-9


@settings(max_examples=40)
@given(shapes_and_ranks(), dtypes, units, seeds)
def test_any_array_with_holes_ends_at_a_stationary_point(size, dtype, unit, seed):
    shape, rank = size
    rng = np.random.default_rng(seed)
    array, observed = stored(rng.standard_normal(shape), dtype, unit), rng.random(shape) < 0.7
    observed.flat[0] = True

    def call():
        return pt.complete(array, rank, observed=observed, ridge=0.1, rng=0)

    if not exists(shape, rank):
        return assert_refused(call)
    fit, scale = call(), abs(array.astype(float)).max()
    estimate, data = expand(fit.tensor) / scale, observed * array.astype(float) / scale
    gradient = (observed + 0.1) * estimate - data
    point = (fit.tensor.core / scale, *fit.tensor.factors)
    assert fit.converged
    assert fit.rank == rank
    assert np.linalg.norm(gradient.ravel() @ tangent_basis(point)) <= 1e-3 * np.linalg.norm(data)


@settings(max_examples=15)
@given(shapes(), units, seeds)
def test_the_default_call_completes_any_tensor_of_rank_one(shape, unit, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(max(size, 6 if len(shape) == 2 else 3) for size in shape)
    truth = expand([np.full([1] * len(shape), unit), *(rng.uniform(1, 2, (p, 1)) for p in shape)])
    fit = pt.complete(truth, observed=np.indices(shape).sum(0) % 5 > 0, rng=0)
    assert fit.converged
    assert relative_error(fit.tensor, truth) < 1e-9
