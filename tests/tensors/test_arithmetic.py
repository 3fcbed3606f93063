"""Arithmetic, products and truncation of Tucker tensors, against full arrays."""

import pickle

import autograd
import numpy as np
import pytest
import scipy.sparse
from costs import autograd_problem, contract, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import expand
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pymanopt_tucker as pt

SHAPE = (7, 6, 5)
MANIFOLD = pt.FixedRankTucker(SHAPE, (3, 2, 2), rng=0)
X, Y = MANIFOLD.random_point(), pt.FixedRankTucker(SHAPE, (2, 4, 3), rng=1).random_point()
VECTOR = MANIFOLD.random_tangent_vector(X)
DIFFERENCES = scipy.sparse.eye_array(6, 7) - scipy.sparse.eye_array(6, 7, k=1)


def skewed(shape, rank, rng):
    return pt.TuckerTensor(*map(rng.standard_normal, [rank, *zip(shape, rank)]))


def along_mode(array, matrix, mode):
    return np.moveaxis(np.tensordot(matrix, array, (1, mode)), 0, mode)


def assert_close(tensor, array):
    np.testing.assert_allclose(expand(tensor), array, atol=1e-11 * max(1, abs(array).max()))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 6), min_size=2, max_size=4), st.integers(0, 2**16))
def test_any_expression_agrees_with_full_arrays(shape, seed):
    rng = np.random.default_rng(seed)
    tensors = [skewed(shape, rng.integers(1, 4, len(shape)), rng) for _ in range(2)]
    pairs = [(tensor, expand(tensor)) for tensor in tensors]
    for _ in range(8):  # later terms are made of earlier ones, and so share their factors
        (a, full_a), (b, full_b) = (pairs[k] for k in rng.integers(len(pairs), size=2))
        mode, number = rng.integers(len(shape)), rng.standard_normal()
        matrix = rng.standard_normal((shape[mode],) * 2)
        pairs += [
            (np.float64(number) * a - b / 3, number * full_a - full_b / 3),
            (sum([a.mode_product(matrix, mode), -b]), along_mode(full_a, matrix, mode) - full_b),
        ]
        size = np.linalg.norm(full_a) * np.linalg.norm(full_b)
        for other in (b, full_b):
            assert a.inner(other) == pytest.approx(np.vdot(full_a, full_b), abs=1e-11 * (size + 1))
    for tensor, full in pairs:
        assert_close(tensor, full)


def test_a_laplacian_doubles_the_rank_in_any_number_of_modes():
    tensor = pt.FixedRankTucker((1000,) * 8, 2, rng=0).random_point()
    matrix = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(1000, 1000))
    terms = [tensor.mode_product(matrix, mode) for mode in range(8)]
    total = tensor - 0.5 * sum(terms)
    indices = np.random.default_rng(0).integers(1000, size=(5, 8))
    expected = tensor.entries(indices) - 0.5 * sum(term.entries(indices) for term in terms)
    assert total.rank == (4,) * 8
    np.testing.assert_allclose(total.entries(indices), expected, rtol=1e-9)


def test_a_factor_that_was_changed_in_place_is_not_taken_for_its_former_self():
    tensor = pt.TuckerTensor(*(part.copy() for part in X))
    earlier = tensor + tensor.mode_product(np.eye(7)[::-1], 0)
    full = expand(earlier)
    tensor.factors[0][:] *= 2
    assert_close(earlier + tensor, full + 2 * expand(X))


def test_a_sum_is_pickled_as_its_parts_alone():
    assert pickle.dumps(X + Y) == pickle.dumps(pt.TuckerTensor(*(X + Y)))


def test_a_sequence_is_still_joined_with_the_parts():
    parts = []
    parts += X
    parts += VECTOR
    assert all(a is b for a, b in zip(parts, [*X, *VECTOR], strict=True))
    assert len((None,) + X) == len((None,) + VECTOR) == 5  # noqa: RUF005


@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        aslinearoperator,
        lambda m: m.toarray().tolist(),
    ],
)
def test_a_matrix_is_taken_in_any_form(form):
    assert_close(X.mode_product(form(DIFFERENCES), -3), -np.diff(expand(X), axis=0))


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: X * Y, TypeError, "inner"),
        (lambda: np.ones(SHAPE) * X, TypeError, "one number"),
        (lambda: X + 1, TypeError, "only to another TuckerTensor"),
        (lambda: np.ones(SHAPE) - X, TypeError, "st_hosvd"),
        (lambda: X - X.mode_product(DIFFERENCES, 0), ValueError, r"\(7, 6, 5\) and \(6, 6, 5\)"),
        (lambda: X.inner(np.ones((7, 6))), ValueError, "shapes differ"),
        (lambda: X.mode_product(DIFFERENCES, 1), ValueError, "Mode 1 has size 6"),
        (lambda: X.mode_product(np.ones(7), 0), ValueError, "must be a matrix"),
        (lambda: X.mode_product(DIFFERENCES, 3), ValueError, "no mode 3"),
        (lambda: X.mode_product(0, DIFFERENCES), TypeError, "mode must be an integer"),
        (lambda: X.truncate(0, tolerance=0.1), ValueError, "at least 1"),
        (lambda: MANIFOLD.tangent_to_tucker(X, VECTOR[:2]), ValueError, "one per factor"),
        (lambda: X.truncate(), ValueError, "a rank, or a tolerance"),
        (lambda: X.truncate(tolerance=-1), ValueError, "non-negative"),
        (lambda: (np.nan * X).truncate(tolerance=0.1), ValueError, "finite"),
    ],
)
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_a_sum_whose_core_cannot_be_held_is_refused():
    rng = np.random.default_rng(0)
    first, second = (skewed((3,) * 30, rank, rng) for rank in [(1,) * 30, (2,) * 8 + (1,) * 22])
    with pytest.raises(MemoryError, match="truncate"):
        first + second


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(2, 4), st.floats(-13, 0.5), st.sampled_from([1e-200, 1, 1e200]), st.integers(0, 99)
)
def test_truncation_keeps_its_tolerance_at_a_rank_that_exists(order, exponent, unit, seed):
    rng, shape, tolerance = np.random.default_rng(seed), (7,) * order, 10.0**exponent
    tensor = unit * sum(0.02**k * skewed(shape, (1,) * order, rng) for k in range(9))
    rounded = tensor.truncate(tolerance=tolerance)
    assert rounded.distance(tensor) <= (tolerance + 1e-14) * tensor.norm()
    assert max(rounded.rank) <= max(1, 3 + np.log(tolerance) / np.log(0.02))
    manifold = pt.FixedRankTucker(shape, rounded.rank)
    assert manifold.as_point(rounded).distance(rounded) <= 1e-13 * tensor.norm()


def test_truncation_by_rank_by_both_and_of_zero():
    assert_close((X + Y).truncate(2), expand(pt.st_hosvd(expand(X + Y), 2)))
    assert (X + 1e-12 * Y).truncate(10, tolerance=1e-9).rank == X.rank
    assert (X + Y).truncate(2, tolerance=1e-9).rank == (2, 2, 2)
    assert (X - X).truncate(tolerance=0).rank == (1, 1, 1) and (X - X).inner(X - X) == 0


@pytest.mark.parametrize("rank", [(2, 2), (3, 2, 2), (3, 6, 2), SHAPE])
@pytest.mark.parametrize("density", [0, 0.3])
def test_a_sparse_array_is_projected_and_paired_as_its_full_form(rank, density):
    manifold, rng = pt.FixedRankTucker(SHAPE[: len(rank)], rank, rng=0), np.random.default_rng(0)
    core, *factors = manifold.random_point()
    core[-1] *= 1e-12  # the projection must not divide by this
    point = pt.TuckerTensor(core, *factors)
    full = rng.standard_normal(point.shape) * (rng.random(point.shape) < density)
    array = (
        scipy.sparse.csr_array(full) if len(rank) == 2 else pytest.importorskip("sparse").COO(full)
    )
    gap = manifold.projection(point, array) - manifold.projection(point, full)
    assert manifold.norm(point, gap) < 1e-12
    assert point.inner(array) == pytest.approx(np.vdot(expand(point), full))


def test_a_tangent_vector_becomes_the_derivative_of_its_curve():
    tensor = MANIFOLD.tangent_to_tucker(X, VECTOR)
    curve = autograd.deriv(lambda t: contract(*(x + t * v for x, v in zip(X, VECTOR))))
    assert tensor.rank == (6, 4, 4)
    assert_close(tensor, curve(0.0))
    assert MANIFOLD.norm(X, sum([VECTOR] * 3) - 3 * VECTOR) < 1e-14


@pytest.mark.parametrize(
    "door",
    [
        X.distance,
        X.inner,
        lambda v: X + v,
        lambda v: X - v,
        MANIFOLD.as_point,
        lambda v: MANIFOLD.dist(X, v),
        lambda v: MANIFOLD.dist(v, X),
        lambda v: MANIFOLD.log(X, v),
        lambda v: MANIFOLD.pair_mean(X, v),
        lambda v: MANIFOLD.retraction(v, X),
        lambda v: pt.st_hosvd(v, 2),
        lambda v: pt.decompose(v, 2),
        lambda v: pt.complete(v, 2),
        lambda v: pt.complete(expand(X), 2, initial=v),
        pt.IdentityDesign(SHAPE).measure,
        pt.IdentityDesign(SHAPE).forward,
        pt.EstimationProblem(MANIFOLD, pt.IdentityDesign(SHAPE), expand(X)).cost,
        pt.EstimationProblem(MANIFOLD, pt.IdentityDesign(SHAPE), expand(X)).euclidean_gradient,
        lambda v: solve(pt.EstimationProblem(MANIFOLD, pt.IdentityDesign(SHAPE), expand(X)), v),
    ],
)
def test_a_tangent_vector_is_not_read_as_a_tensor(door):
    with pytest.raises(TypeError, match="is a tangent vector"):
        door(VECTOR)


@pytest.mark.parametrize(
    "door",
    [
        lambda x: VECTOR + x,
        lambda x: VECTOR - x,
        lambda x: MANIFOLD.retraction(X, x),
        lambda x: MANIFOLD.exp(X, x),
        lambda x: MANIFOLD.norm(X, x),
        lambda x: MANIFOLD.transport(X, X, x),
        lambda x: MANIFOLD.tangent_to_tucker(X, x),
    ],
)
@pytest.mark.parametrize("tensor", [2 * X, expand(X)], ids=["Tucker", "full"])
def test_a_tensor_is_not_read_as_a_tangent_vector(door, tensor):
    with pytest.raises(TypeError, match=r"needs a tangent vector.*projection"):
        door(tensor)


def with_algebra(*point):
    tensor = pt.TuckerTensor(*point)
    rough = tensor.mode_product(DIFFERENCES, 0)
    smoothed = rough.mode_product(aslinearoperator(DIFFERENCES.T), 0)
    residual = tensor + smoothed / 2 + tensor.mode_product(np.eye(5)[::-1], 2) / 4 - 2 * Y
    return residual.norm() ** 2 + rough.inner(rough) - X.inner(tensor) + tensor.inner(expand(Y))


def with_full_arrays(*point):
    full = contract(*point)
    rough = full[:-1] - full[1:]
    smoothed = autograd.numpy.tensordot(DIFFERENCES.T.toarray(), rough, 1)
    residual = full + smoothed / 2 + full[..., ::-1] / 4 - 2 * expand(Y)
    return (residual**2).sum() + (rough**2).sum() + (full * expand(Y - X)).sum()


def with_traced_numbers(*point):
    tensor = pt.TuckerTensor(*point)
    moved = tensor + MANIFOLD.tangent_to_tucker(tensor, VECTOR)
    return (tensor.inner(Y) * moved - Y / tensor.norm()).norm() ** 2


def with_traced_numbers_in_full(*point):
    full = contract(*point)
    moved = full + sum(contract(*point[:k], v, *point[k + 1 :]) for k, v in enumerate(VECTOR))
    return (((full * expand(Y)).sum() * moved - expand(Y) / (full**2).sum() ** 0.5) ** 2).sum()


@pytest.mark.parametrize(
    "costs", [(with_algebra, with_full_arrays), (with_traced_numbers, with_traced_numbers_in_full)]
)
def test_derivatives_are_those_of_the_same_cost_on_full_arrays(costs):
    ours, theirs = (autograd_problem(MANIFOLD, cost) for cost in costs)
    assert ours.cost(X) == pytest.approx(theirs.cost(X), rel=1e-12)
    for name, arguments in [("euclidean_gradient", []), ("euclidean_hessian", [VECTOR])]:
        for actual, expected in zip(*(getattr(p, name)(X, *arguments) for p in (ours, theirs))):
            np.testing.assert_allclose(actual, expected, atol=1e-11 * abs(expected).max())


def test_gauss_newton_takes_the_full_arrays_step_at_the_own_rank():
    ranks = set()

    def cost(*point):
        ranks.add(point[0].shape)
        return with_algebra(*point)

    options = {"damping": 0, "inner_solver": "direct", "max_iterations": 1}
    ours, theirs = (
        solve(autograd_problem(MANIFOLD, f), X, **options) for f in (cost, with_full_arrays)
    )
    assert ranks == {X.rank} and ours.point.distance(theirs.point) < 1e-9


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda x: x.truncate(1), "not differentiable"),
        (lambda x: x.mode_product(LinearOperator((7, 7), np.flip, dtype=float), 0), "rmatvec"),
    ],
)
def test_what_has_no_derivative_says_so(read, message):
    problem = autograd_problem(MANIFOLD, lambda *point: read(pt.TuckerTensor(*point)).norm())
    with pytest.raises(TypeError, match=message):
        problem.euclidean_gradient(X)
