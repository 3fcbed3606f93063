"""Projected, factored and scaled gradient descent, and alternating minimization."""

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from planted import KINDS, expand, hosvd, plant, random_tucker, relative_error, unfold

import pymanopt_tucker as pt

GRADIENT_METHODS = [
    pt.ProjectedGradientDescent,
    pt.FactoredGradientDescent,
    pt.ScaledGradientDescent,
]
METHODS = [*GRADIENT_METHODS, pt.AlternatingMinimization]
SMALL = {"shape": (6, 5, 4), "rank": (2, 2, 2)}


def run(method, problem, start=None, **options):
    return method(verbosity=0, **options).run(problem, initial_point=start)


def assert_ends_with_gauss_newton(method, problem):
    result = run(method, problem)
    assert result.converged
    assert relative_error(result.point, run(pt.RiemannianGaussNewton, problem).point) < 1e-5


def plain_problem(case):
    manifold = pt.FixedRankTucker(case.truth.shape, case.truth.rank)

    @pymanopt.function.autograd(manifold)
    def cost(*parts):
        return anp.sum((pt.TuckerTensor(*parts).entries(case.data) - case.observations) ** 2)

    return pymanopt.Problem(manifold, cost)


@pytest.mark.parametrize("method", METHODS)
class TestDefaults:
    @pytest.mark.parametrize("kind", KINDS)
    def test_recovers_a_planted_tensor(self, method, kind):
        case = plant(kind, **SMALL)
        result = run(method, case.problem(), case.start(0.3))
        assert result.converged
        assert case.error(result.point) < 1e-10

    @pytest.mark.parametrize(
        "shape, rank", [((9, 7), (2, 2)), ((4, 1, 5, 2), (2, 1, 2, 2))], ids=["matrix", "order 4"]
    )
    def test_other_orders(self, method, shape, rank):
        case = plant("dense", shape, rank)
        assert case.error(run(method, case.problem()).point) < 1e-10

    @pytest.mark.parametrize("kind", ["dense", "entries", "identity"])
    def test_noise_weights_and_ridge(self, method, kind):
        case = plant(kind, **SMALL, noise=0.3)
        weights = np.random.default_rng(0).uniform(0, 2, case.observations.shape)
        assert_ends_with_gauss_newton(method, case.problem(weights=weights, ridge=0.2))

    @pytest.mark.parametrize("loss", ["logistic", "poisson", "huber", "callable"])
    def test_other_losses(self, method, loss):
        case, rng = plant("dense", **SMALL, count=600, noise=0.2), np.random.default_rng(0)
        signal = case.observations / case.observations.std()
        case.observations, loss = {
            "logistic": (rng.logistic(size=600) < 2 * signal, "logistic"),
            "poisson": (rng.poisson(np.exp(signal)), "poisson"),
            "huber": (signal + 20 * (rng.random(600) < 0.05), pt.HuberLoss(0.3)),
            "callable": (signal, lambda p, y: anp.sqrt(1 + (p - y) ** 2)),
        }[loss]
        assert_ends_with_gauss_newton(method, case.problem(loss=loss))

    @pytest.mark.parametrize("unit, design_unit", [(1e100, 1), (1e-100, 1), (1, 1e40)])
    def test_iterates_do_not_depend_on_units(self, method, unit, design_unit):
        case = plant("dense", **SMALL, noise=0.1)
        expected = run(method, case.problem(), max_iterations=6).point.to_dense()
        case.observations, case.data = unit * case.observations, design_unit * case.data
        actual = run(method, case.problem(), max_iterations=6).point.to_dense()
        assert relative_error(actual * design_unit / unit, expected) < 1e-8

    @pytest.mark.parametrize("scale", [0, 1e-8, 1e4])
    def test_start_of_the_wrong_size(self, method, scale):
        case = plant("dense", **SMALL)
        core, *factors = case.start(0.3)
        assert case.error(run(method, case.problem(), (scale * core, *factors)).point) < 1e-10

    def test_zero_data(self, method):
        case = plant("dense", **SMALL)
        case.observations = 0 * case.observations
        result = run(method, case.problem())
        assert result.converged and result.point.norm() == 0

    def test_log_callback_and_an_unfinished_run(self, method):
        case, seen = plant("dense", **SMALL), []
        result = run(
            method, case.problem(), max_iterations=3, log_verbosity=1, callback=seen.append
        )
        assert not result.converged and result.iterations == 3
        assert result.log["iterations"]["cost"][1:] == [iterate.cost for iterate in seen]
        residual = case.matrix @ expand(result.point).ravel() - case.observations
        assert result.cost == pytest.approx(residual @ residual / 2)
        moved = np.linalg.norm(expand(seen[2].point) - expand(seen[1].point))
        assert result.step_size == pytest.approx(moved)


@pytest.mark.parametrize("retraction", ["st-hosvd", "t-hosvd"])
def test_projected_step_is_the_hosvd_of_a_gradient_step(retraction):
    case = plant("dense", noise=0.1)
    start, size = case.start(0.5), 0.5 / len(case.observations)
    x = expand(start).ravel()
    x = x - size * (case.matrix.T @ (case.matrix @ x - case.observations) + 3 * x)
    expected = hosvd(x.reshape(start.shape), start.rank, sequential=retraction == "st-hosvd")
    problem = case.problem(retraction=retraction, ridge=3)
    result = run(pt.ProjectedGradientDescent, problem, start, step_size=size, max_iterations=1)
    assert relative_error(result.point, expected) < 1e-12


def test_factored_steps_descend_the_penalized_cost():
    case = plant("dense", noise=0.1)
    start, size = case.start(0.5), 0.1 / len(case.observations)
    largest = max(np.linalg.norm(unfold(start.core, mode), 2) for mode in range(3))
    b, curvature = largest**0.25, np.sum(case.matrix**2) / case.matrix.shape[1] + 3

    def cost(parts):
        x = anp.einsum("abc,ia,jb,kc->ijk", *parts).ravel()
        defects = sum(anp.sum((u.T @ u - b**2 * np.eye(u.shape[1])) ** 2) for u in parts[1:])
        misfit = anp.sum((case.matrix @ x - case.observations) ** 2) + 3 * x @ x
        return misfit / 2 + curvature * b**4 * defects / 16

    parts = [start.core / b**3, *(b * factor for factor in start.factors)]
    for _ in range(4):
        parts = [part - size / (4 * b**6) * g for part, g in zip(parts, autograd.grad(cost)(parts))]
    problem = case.problem(ridge=3)
    result = run(pt.FactoredGradientDescent, problem, start, step_size=size, max_iterations=4)
    assert relative_error(result.point, tuple(parts)) < 1e-12


@pytest.mark.parametrize("rank", [(2, 3, 2), (2, 3, 6)])
def test_scaled_steps_are_those_of_the_paper(rank):
    case = plant("dense", rank=rank, noise=0.1)
    start, size = case.start(0.5), 0.3 / len(case.observations)

    def cost(parts):
        x = anp.einsum("abc,ia,jb,kc->ijk", *parts).ravel()
        return anp.sum((case.matrix @ x - case.observations) ** 2) / 2

    parts = list(start)
    for _ in range(4):
        core, *factors = parts
        of_core, *of_factors = autograd.grad(cost)(parts)
        parts = [core - size * expand([of_core, *(np.linalg.inv(u.T @ u) for u in factors)])]
        for mode, (factor, partial) in enumerate(zip(factors, of_factors)):
            others = [np.eye(rank[mode]) if k == mode else u for k, u in enumerate(factors)]
            rest = unfold(expand([core, *others]), mode)
            parts.append(factor - size * partial @ np.linalg.inv(rest @ rest.T))
    result = run(pt.ScaledGradientDescent, case.problem(), start, step_size=size, max_iterations=4)
    assert relative_error(result.point, tuple(parts)) < 1e-12


def test_scaled_descent_does_not_slow_with_the_condition_number():
    case, counts = plant("dense", **SMALL), []
    for smallest in (1, 1e-3):
        core = np.zeros((2, 2, 2))
        core[0, 0, 0], core[1, 1, 1] = 1, smallest
        case.truth = pt.TuckerTensor(core, *case.truth.factors)
        case.observations = case.matrix @ expand(case.truth).ravel()
        result = run(pt.ScaledGradientDescent, case.problem(), case.start(1e-4))
        assert case.error(result.point) < 1e-12
        counts.append(result.iterations)
    assert counts[1] < 1.5 * counts[0]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sweep_solves_each_least_squares_problem(kind, weighted):
    case = plant(kind, noise=0.2)
    matrix, observations = case.matrix, case.observations.ravel()
    weights = np.random.default_rng(0).uniform(0, 2, len(matrix)) if weighted else None
    roots, ridge = (np.sqrt(weights), 0.3) if weighted else (np.ones(len(matrix)), 0)
    parts = list(case.start(0.5))
    for at in (1, 2, 3, 0):
        units = np.eye(parts[at].size).reshape(-1, *parts[at].shape)
        basis = np.transpose([expand([*parts[:at], u, *parts[at + 1 :]]).ravel() for u in units])
        rows = np.vstack([roots[:, None] * (matrix @ basis), ridge**0.5 * basis])
        values = np.concatenate([roots * observations, np.zeros(len(basis))])
        parts[at] = np.linalg.lstsq(rows, values, rcond=None)[0].reshape(parts[at].shape)
    problem = case.problem(weights=weights, ridge=ridge)
    result = run(pt.AlternatingMinimization, problem, case.start(0.5), max_iterations=1)
    assert relative_error(result.point, tuple(parts)) < 1e-7


def test_alternating_minimization_with_an_unobserved_slice():
    case = plant("entries", **SMALL)
    seen = case.data[:, 0] > 0
    case.data, case.observations = case.data[seen], case.observations[seen]
    with pytest.warns(UserWarning, match="Nothing is observed"):
        problem = case.problem()
    estimate = expand(run(pt.AlternatingMinimization, problem, case.start()).point)
    assert relative_error(estimate[1:], expand(case.truth)[1:]) < 1e-10
    assert case.error(estimate) < 0.2


@pytest.mark.parametrize("method", GRADIENT_METHODS)
class TestStepSizes:
    def test_adaptive_steps_beat_a_fixed_one_that_converges(self, method):
        case = plant("dense", **SMALL)
        problem, size = case.problem(), 0.5 / len(case.observations)
        if method is pt.ScaledGradientDescent:  # it repeats the core's move in every factor
            size /= 2
        fixed = run(method, problem, step_size=size, max_iterations=4000)
        assert fixed.converged and case.error(fixed.point) < 1e-10
        assert run(method, problem).cost_evaluations < fixed.cost_evaluations / 2

    @pytest.mark.parametrize("size", [0.1, 1e300])
    def test_divergence_is_reported(self, method, size):
        with pytest.warns(UserWarning, match="Lower step_size"):
            result = run(method, plant("dense", **SMALL).problem(), step_size=size)
        assert not result.converged and np.isfinite(result.cost)

    def test_a_step_too_short_to_move_is_not_convergence(self, method):
        assert not run(method, plant("dense", **SMALL).problem(), step_size=1e-30).converged

    @pytest.mark.parametrize("size", [0, -1, np.nan, np.inf, "auto"])
    def test_bad_step_size(self, method, size):
        with pytest.raises(ValueError, match="step_size"):
            method(step_size=size)


def test_plain_projected_descent_admits_its_bias_on_noisy_data():
    case = plant("dense", noise=1.0)
    problem, size = case.problem(), 0.5 / len(case.observations)
    result = run(pt.ProjectedGradientDescent, problem, step_size=size)
    assert not result.converged and "short of a stationary point" in result.stopping_criterion
    assert result.cost > run(pt.ProjectedGradientDescent, problem).cost


def test_only_projected_descent_needs_the_full_array():
    shape, rng = (20_000,) * 3, np.random.default_rng(0)
    indices = np.transpose([rng.permutation(np.arange(120_000) % size) for size in shape])
    start, design = random_tucker(shape, (1, 1, 1)), pt.EntryDesign(indices, shape)
    problem = pt.EstimationProblem(pt.FixedRankTucker(shape, 1), design, 2 * start.entries(indices))
    with pytest.raises(MemoryError, match=r"full arrays.* TB .*FactoredGradientDescent"):
        run(pt.ProjectedGradientDescent, problem)
    for method in METHODS[1:]:
        assert run(method, problem, start, max_iterations=2).cost < problem.cost(start)


def test_only_factored_and_scaled_descent_take_a_plain_problem():
    case = plant("entries", **SMALL)
    problem = plain_problem(case)
    for method in (pt.FactoredGradientDescent, pt.ScaledGradientDescent):
        assert case.error(run(method, problem, case.start()).point) < 1e-9
    for method in (pt.ProjectedGradientDescent, pt.AlternatingMinimization):
        with pytest.raises(TypeError, match="EstimationProblem"):
            run(method, problem)
