"""Costs in PyTorch and JAX, against the same costs in autograd."""

import subprocess
import sys

import complex_cases
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from costs import autograd_problem, solve
from planted import KINDS, expand, plant, relative_error
from pymanopt.manifolds import Euclidean, Product
from scipy.sparse.linalg import aslinearoperator

import pymanopt_tucker as pt

CASE = plant("entries", (7, 6, 5), (2, 3, 2), noise=0.1)


class Backend:
    def __init__(self, module):
        self.library = library = pytest.importorskip(module)
        self.array = library.tensor if module == "torch" else library.numpy.asarray
        self.decorator = getattr(pymanopt.function, "pytorch" if module == "torch" else "jax")

    def problem(self, manifold, cost):
        return pymanopt.Problem(manifold, self.decorator(manifold)(cost))


@pytest.fixture(params=["torch", "jax"])
def backend(request):
    return Backend(request.param)


def every_form(case, array):
    """A cost that uses each differentiable method."""
    design, observed = case.design, array(case.observations.ravel())

    def cost(core, a, b, c):
        tensor = pt.TuckerTensor(core, a, b, c)
        misfit = ((design.measure(tensor) - observed) ** 2).sum()
        bends = pt.TuckerTensor(core, a[1:] - a[:-1], b, np.ones((1, 2)))
        powers = (tensor.to_dense() ** 4).sum() + (tensor.entries(CASE.data) ** 2).sum()
        distances = tensor.distance(case.truth) ** 2 + tensor.distance(expand(case.truth)) ** 2
        return misfit + 0.1 * (powers + distances + tensor.norm() + bends.norm() ** 2)

    return cost


def assert_same_derivatives(ours, theirs):
    manifold, point = theirs.manifold, CASE.start(0.3)
    vector = manifold.random_tangent_vector(point)
    assert float(ours.cost(point)) == pytest.approx(theirs.cost(point), rel=1e-13)
    for name, arguments in [("riemannian_gradient", []), ("riemannian_hessian", [vector])]:
        actual, expected = (getattr(p, name)(point, *arguments) for p in (ours, theirs))
        assert manifold.norm(point, actual - expected) < 1e-12 * manifold.norm(point, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_the_derivatives_are_autograds_in_double_precision(backend, kind):
    case, manifold = plant(kind, (7, 6, 5), (2, 3, 2), count=100), CASE.problem().manifold
    ours = backend.problem(manifold, every_form(case, backend.array))
    assert_same_derivatives(ours, autograd_problem(manifold, every_form(case, np.asarray)))


def penalized(array, ranks, ridge=0.1, unit=1.0):
    observed = array(unit * CASE.observations)

    def cost(*point):
        ranks.add(tuple(point[0].shape))
        tensor = pt.TuckerTensor(*point[:4])
        residuals = tensor.entries(CASE.data) + sum(point[4:]) - observed
        return (residuals**2).sum() + ridge * tensor.norm() ** 2

    return cost


@pytest.mark.parametrize("has_offset", [False, True])
def test_gauss_newton_takes_autograds_steps_at_the_own_rank(backend, has_offset):
    manifold, start, ranks = CASE.problem().manifold, CASE.start(0.3), set()
    if has_offset:
        manifold, start = Product([manifold, Euclidean(1)]), [start, np.zeros(1)]
    ours = backend.problem(manifold, penalized(backend.array, ranks))
    theirs = autograd_problem(manifold, penalized(np.asarray, set()))
    result, expected = (solve(problem, start, max_iterations=2) for problem in (ours, theirs))
    assert result.cost == pytest.approx(expected.cost, rel=1e-10) and ranks == {(2, 3, 2)}


def test_the_random_start_is_autograds(backend):
    result, expected = (
        solve(make(CASE.problem().manifold, penalized(array, set(), unit=1e-20)), max_iterations=0)
        for make, array in [(backend.problem, backend.array), (autograd_problem, np.asarray)]
    )
    assert result.point.norm() < 1e-18 and relative_error(result.point, expected.point) == 0


def test_a_run_converges_and_passes_the_check(backend):
    problem = backend.problem(CASE.problem().manifold, penalized(backend.array, set(), ridge=0))
    result = solve(problem, CASE.start())
    assert result.converged
    assert relative_error(result.point, solve(CASE.problem(), CASE.start()).point) < 1e-7
    report = pt.check_derivatives(problem, rng=0)
    assert report.gradient_ok and report.hessian_ok


def test_a_tensor_in_a_backend_is_taken_wherever_one_in_numpy_is(backend, tmp_path):
    single = [part.astype(np.float32) for part in CASE.truth]
    tensor, expected = pt.TuckerTensor(*map(backend.array, single)), pt.TuckerTensor(*single)
    assert (tensor.shape, tensor.rank) == (expected.shape, expected.rank)
    assert relative_error(np.asarray(tensor.to_dense()), expected) < 1e-14
    tensor.save(tmp_path / "x.npz")
    manifold = CASE.problem().manifold
    converted = map(manifold.as_point, [tensor, tuple(tensor), tensor.to_dense()])
    for each in (pt.load(tmp_path / "x.npz"), *converted):
        assert type(each.core) is np.ndarray and each.distance(expected) < 1e-13


def with_algebra(matrix):
    """A cost that uses each operation, with numbers and arrays that are traced too."""
    other, vector = CASE.truth, [np.cos(part) for part in CASE.truth]

    def cost(*point):
        tensor = pt.TuckerTensor(*point)
        terms = [tensor.mode_product(matrix, 0), tensor.mode_product(np.eye(6)[::-1].copy(), 1)]
        moved = tensor.inner(other) * CASE.problem().manifold.tangent_to_tucker(point, vector)
        residual = other - sum(terms) / tensor.norm() + moved
        pairings = tensor.inner(expand(other)) + other.inner(tensor.to_dense() ** 2)
        return residual.inner(residual) + pairings + (tensor.norm() * other).inner(tensor)

    return cost


@pytest.mark.parametrize("form", ["sparse", "operator", "own dense", "own sparse"])
def test_the_algebra_has_autograds_derivatives(backend, form):
    dense, manifold = np.eye(7) - np.eye(7, k=1), CASE.problem().manifold
    if form == "own sparse" and backend.library.__name__ == "jax":
        matrix = pytest.importorskip("jax.experimental.sparse").BCOO.fromdense(dense)
    elif form.startswith("own"):
        matrix = backend.array(dense).to_sparse() if "sparse" in form else backend.array(dense)
    else:
        matrix = scipy.sparse.csr_array(dense) if form == "sparse" else aslinearoperator(dense)
    ours = backend.problem(manifold, with_algebra(matrix))
    assert_same_derivatives(ours, autograd_problem(manifold, with_algebra(dense)))


def test_gauss_newton_runs_the_algebra_at_the_own_rank(backend):
    manifold, ranks = CASE.problem().manifold, set()

    def cost(*point):
        ranks.add(tuple(point[0].shape))
        tensor = pt.TuckerTensor(*point)
        return (
            2 * tensor + tensor.mode_product(scipy.sparse.eye(7, k=1), 0) - CASE.truth
        ).norm() ** 2

    problems = backend.problem(manifold, cost), autograd_problem(manifold, cost)
    result, expected = (solve(problem, CASE.start(0.3), max_iterations=2) for problem in problems)
    assert result.cost == pytest.approx(expected.cost, rel=1e-10) and ranks == {(2, 3, 2)}


@pytest.mark.parametrize("read", [lambda x: x.to_dense(), lambda x: x.entries(CASE.data)])
def test_a_cost_whose_second_derivative_in_a_form_is_zero(backend, read):
    def cost(*point):
        return abs(read(pt.TuckerTensor(*point))).sum()

    manifold = CASE.problem().manifold
    assert_same_derivatives(backend.problem(manifold, cost), autograd_problem(manifold, cost))


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_weight_that_requires_gradients_is_taken_as_data(dtype):
    torch = pytest.importorskip("torch")
    weight = torch.nn.Parameter(torch.tensor(expand(CASE.truth)).to(getattr(torch, dtype)))
    array = weight.detach().double().numpy()
    for given in (weight, weight.permute(0, 1, 2), list(weight)):
        assert pt.decompose(given, 2).tensor.distance(pt.decompose(array, 2).tensor) < 1e-5
        assert pt.DenseDesign(given).forward(array[0]) == pytest.approx(
            np.tensordot(array, array[0])
        )
    assert pt.IdentityDesign(array.shape).forward(weight) == pytest.approx(array.ravel())


@pytest.mark.parametrize(
    "read", [lambda x: x.truncate(1).norm(), lambda x: CASE.design.forward(x.to_dense()).sum()]
)
def test_pytorch_does_not_lose_a_gradient_in_silence(read):
    problem = Backend("torch").problem(
        CASE.problem().manifold, lambda *point: point[0].sum() + read(pt.TuckerTensor(*point))
    )
    with pytest.raises(TypeError, match="not differentiable"):
        problem.euclidean_gradient(CASE.truth)


def test_a_form_under_vmap_agrees_with_a_loop_and_is_not_compiled_again(caplog):
    jax = pytest.importorskip("jax")
    core, first, *others = CASE.truth
    stack = jax.numpy.stack([first, 2 * first, first**2], axis=1)

    def cost(factor):
        return (pt.TuckerTensor(core, factor, *others).entries(CASE.data) ** 3).sum()

    expected = [jax.hessian(cost)(stack[:, k]) for k in range(3)]
    mapped = jax.vmap(jax.hessian(cost), in_axes=1)
    for function in (mapped, jax.jit(mapped)):
        np.testing.assert_allclose(function(stack), expected, atol=1e-10 * np.abs(expected).max())
    with jax.log_compiles():
        mapped(stack)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(stack)
        assert "Compiling" in caplog.text


def test_pytorch_differentiates_a_third_time():
    torch = pytest.importorskip("torch")
    parts = [
        torch.tensor(part, requires_grad=True) for part in plant("dense", (2, 2), (1, 1)).truth
    ]

    def gradient(*x):
        value = pt.TuckerTensor(*x).entries([[0, 1], [1, 1]]).sin().sum()
        return torch.autograd.grad(value, x, create_graph=True)

    assert torch.autograd.gradgradcheck(gradient, parts)


def test_a_compiled_jax_cost_keeps_its_exact_hessian_after_gauss_newton():
    backend, manifold = Backend("jax"), CASE.problem().manifold
    compiled = backend.library.jit(penalized(backend.array, set()))
    ours = backend.problem(manifold, lambda *point: compiled(*point))
    theirs = autograd_problem(manifold, penalized(np.asarray, set()))
    options = {"damping": 0, "inner_solver": "direct", "max_iterations": 1}
    result, expected = (solve(problem, CASE.start(0.3), **options) for problem in (ours, theirs))
    assert relative_error(result.point, expected.point) < 1e-9
    assert_same_derivatives(ours, theirs)


def test_jax_in_single_precision_is_refused():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", False)
    try:
        with pytest.raises(TypeError, match="jax_enable_x64"):
            jax.grad(lambda core: pt.TuckerTensor(core, *CASE.truth.factors).norm())(
                CASE.truth.core
            )
    finally:
        jax.config.update("jax_enable_x64", True)


def test_this_package_imports_neither_library():
    code = """
import sys, numpy as np, autograd, pymanopt
for name in ("torch", "jax"):  # which Pymanopt has imported, if they are installed
    sys.modules.pop(name, None)
import pymanopt_tucker as pt
autograd.grad(lambda core: pt.TuckerTensor(core, np.eye(2), [[1, 0], [0, 1]]).norm())(np.eye(2))
assert not {"torch", "jax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("loss", ["squared", pt.HuberLoss(0.05)], ids=str)
def test_residuals_give_autograds_answer(backend, loss):
    def residuals_in(array):
        def residuals(core, a, b, c, offset, unused):
            entries = pt.TuckerTensor(core, a, b, c).entries(CASE.data)
            return [entries + offset - array(CASE.observations), 0.1 * offset, 2.0]

        return residuals

    manifold = Product([CASE.problem().manifold, Euclidean(1), Euclidean(2)])
    decorated = backend.decorator(manifold)(residuals_in(backend.array))
    ours = pt.LeastSquaresProblem(manifold, decorated, loss=loss)
    theirs = pt.LeastSquaresProblem(manifold, residuals_in(np.asarray), loss=loss)
    start = [CASE.start(), np.ones(1), np.ones(2)]
    result = solve(ours, start)
    assert result.converged and result.cost == pytest.approx(solve(theirs, start).cost, rel=1e-10)


@pytest.mark.parametrize("loss", ["squared", pt.HuberLoss(0.5)], ids=str)
def test_complex_residuals_of_complex_points(backend, loss):
    manifold, rng = pymanopt.manifolds.ComplexCircle(3), np.random.default_rng(0)
    matrix, truth = rng.standard_normal((9, 6)).view(complex), np.exp(1j * np.arange(3) / 3)

    @backend.decorator(manifold)
    def residuals(x):
        return backend.array(matrix) @ x - backend.array(matrix @ truth)

    problem = pt.LeastSquaresProblem(manifold, residuals, loss=loss)
    np.testing.assert_allclose(solve(problem, np.ones(3)).point, truth, atol=1e-12)
    report = pt.check_derivatives(problem, rng=0)
    assert report.gradient_ok and report.hessian_ok


def test_undecorated_residuals_are_sent_to_their_decorator(backend):
    exp = getattr(backend.library, "numpy", backend.library).exp
    with pytest.raises(TypeError, match=r"decorate them with pymanopt\.function"):
        solve(pt.LeastSquaresProblem(Euclidean(2), lambda x: exp(x) - 2), np.ones(2))


@pytest.mark.parametrize("space", [pt.ComplexFixedRankTucker, pt.FixedRankTucker])
def test_complex_derivatives_match_differences(backend, space):
    rng, manifold = np.random.default_rng(0), space((5, 4, 3), 2, rng=0)
    design, _ = complex_cases.design_and_matrix("rank-one", manifold.shape, 20, rng)
    observed = backend.array(complex_cases.normal(rng, 20))
    cost = complex_cases.every_form(design, observed, lambda values: values.conj(), rng)
    complex_cases.assert_derivatives_match_differences(backend.problem(manifold, cost))


def test_complex_costs_and_residuals_are_solved(backend):
    space = pt.ComplexFixedRankTucker
    planted, truth = pt.planted("completion", (8, 7, 6), 2, 200, manifold=space, rng=0)
    manifold, observed = planted.manifold, backend.array(planted.observations.copy())

    def misfit(*point):
        return planted.design.measure(pt.TuckerTensor(*point)) - observed

    def cost(*point):
        residuals = misfit(*point)
        return (residuals.real**2 + residuals.imag**2).sum()

    residuals = pt.LeastSquaresProblem(manifold, backend.decorator(manifold)(misfit))
    for problem in backend.problem(manifold, cost), residuals:
        result = pt.RiemannianGaussNewton(verbosity=0).run(problem, planted.spectral_start())
        assert result.iterations < 10 and result.point.distance(truth) < 1e-10 * truth.norm()
