"""Gauss-Newton on costs that are written with the methods of tensors and designs."""

import autograd.numpy as anp
import numpy as np
import pytest
from costs import autograd_problem, contract, solve
from planted import KINDS, expand, plant, relative_error

import pymanopt_tucker as pt
from pymanopt_tucker._designs.measurement import MeasurementForm

CASE = plant("entries", (7, 6, 5), (2, 3, 2), noise=0.3)
OTHER = plant("dense", (7, 6, 5), (2, 3, 2), count=40, noise=0.3)
ONE_STEP = {"damping": 0, "inner_solver": "direct", "max_iterations": 1}


class Forms:
    """A tensor as this package reads it."""

    def __init__(self, *parts):
        self.tensor = pt.TuckerTensor(*parts)
        self.full, self.norm = self.tensor.to_dense, self.tensor.norm
        self.distance = self.tensor.distance

    def residuals(self, case):
        return case.design.measure(self.tensor) - case.observations


class Contractions:
    """The same, by autograd's own operations, which take the route through the tripled rank."""

    def __init__(self, *parts):
        self.full = lambda: contract(*parts)
        self.norm = lambda: anp.sqrt(anp.sum(self.full() ** 2))
        self.distance = lambda other: anp.sqrt(anp.sum((self.full() - expand(other)) ** 2))

    def residuals(self, case):
        return case.matrix @ anp.ravel(self.full()) - case.observations


def squares(x):
    return anp.sum(x**2)


COSTS = {
    "least squares": lambda read, x: squares(read(*x).residuals(CASE)),
    "a robust loss": lambda read, x: anp.sum(anp.sqrt(1 + read(*x).residuals(CASE) ** 2)),
    "two designs": lambda read, x: sum(squares(read(*x).residuals(c)) for c in (CASE, OTHER)),
    "correlated noise": lambda read, x: squares((r := read(*x).residuals(CASE))[1:] - r[:-1] / 2),
    "coupled designs": lambda read, x: (
        squares(read(*x).residuals(CASE)) * squares(read(*x).residuals(OTHER))
    ),
    "a ridge": lambda read, x: squares(read(*x).residuals(CASE)) + read(*x).norm() ** 2,
    "a norm times a misfit": lambda read, x: squares(read(*x).residuals(CASE)) * read(*x).norm(),
    "smoothness": lambda read, x: (
        squares(read(*x).residuals(CASE)) + read(x[0], x[1][1:] - x[1][:-1], *x[2:]).norm() ** 2
    ),
    "a linear term": lambda read, x: read(*x).norm() ** 2 + anp.sum(read(*x).residuals(OTHER)) / 99,
    "a centre": lambda read, x: (
        squares(read(*x).residuals(CASE)) + read(*x).distance(CASE.truth) ** 2
    ),
    "the full array": lambda read, x: anp.sum(anp.cosh(read(*x).full() - expand(CASE.truth))),
}


def problem_and_ranks(cost):
    ranks = set()

    def recorded(*point):
        ranks.add(point[0].shape)
        return cost(point)

    return autograd_problem(CASE.problem().manifold, recorded), ranks


@pytest.mark.parametrize("name", COSTS)
def test_the_step_at_the_own_rank_is_that_of_the_tripled_rank(name):
    (ours, our_ranks), (theirs, their_ranks) = (
        problem_and_ranks(lambda x, read=read: COSTS[name](read, x))
        for read in (Forms, Contractions)
    )
    result, expected = (solve(problem, CASE.start(0.2), **ONE_STEP) for problem in (ours, theirs))
    assert relative_error(result.point, expected.point) < 1e-9
    assert our_ranks == {(2, 3, 2)} and (6, 9, 6) in their_ranks


@pytest.mark.parametrize("centre", [CASE.truth, CASE.start(0.2)], ids=["elsewhere", "at the start"])
def test_one_contraction_of_the_users_own_brings_the_tripled_rank_back(centre):
    def step(read):
        problem, ranks = problem_and_ranks(
            lambda x: squares(read(*x).residuals(CASE)) + squares(contract(*x) - expand(centre))
        )
        return solve(problem, CASE.start(0.2), **ONE_STEP).point, ranks

    (mixed, ranks), (expected, _) = step(Forms), step(Contractions)
    assert relative_error(mixed, expected) < 1e-9 and (6, 9, 6) in ranks


def test_forms_that_depend_on_how_the_tensor_is_written_are_refused():
    def cost(x):
        core_norm = pt.TuckerTensor(x[0], *map(np.eye, x[0].shape)).norm()
        return squares(Forms(*x).residuals(CASE)) + core_norm**2

    with pytest.raises(ValueError, match="hard-code the rank"):
        solve(problem_and_ranks(cost)[0], CASE.start())


@pytest.mark.parametrize("inner_solver", ["auto", "cg"])
@pytest.mark.parametrize("kind", KINDS)
def test_least_squares_takes_the_built_in_steps_by_the_fused_kernel(
    kind, inner_solver, monkeypatch
):
    monkeypatch.setattr(MeasurementForm, "jvp", None)  # the slow way to a product would fail
    case = plant(kind, noise=0.1)
    design, observed = case.design, case.observations.ravel()
    own = autograd_problem(
        case.problem().manifold,
        lambda *x: squares(design.measure(pt.TuckerTensor(*x)) - observed) / 2,
    )
    result, expected = (
        solve(problem, case.start(0.3), inner_solver=inner_solver, max_iterations=3)
        for problem in (own, case.problem())
    )
    assert relative_error(result.point, expected.point) < 1e-9


def test_the_exact_hessian_is_back_after_a_run():
    ours, theirs = (
        problem_and_ranks(lambda x, read=read: COSTS["smoothness"](read, x))[0]
        for read in (Forms, Contractions)
    )
    point = solve(ours, CASE.start(0.2), max_iterations=1).point
    vector = ours.manifold.random_tangent_vector(point)
    gap = ours.riemannian_hessian(point, vector) - theirs.riemannian_hessian(point, vector)
    assert ours.manifold.norm(point, gap) < 1e-11


@pytest.mark.parametrize("start", [np.zeros((7, 6, 5)), CASE.truth], ids=["zero", "the centre"])
def test_a_squared_norm_is_differentiable_where_it_vanishes(start):
    centre = pt.st_hosvd(start, (2, 3, 2))
    problem, _ = problem_and_ranks(
        lambda x: (
            Forms(*x).distance(centre) ** 2 + squares(Forms(*x).full() - 3 * expand(CASE.truth))
        )
    )
    result = solve(problem, centre)
    assert result.converged
    assert relative_error(result.point, (expand(centre) + 3 * expand(CASE.truth)) / 2) < 1e-7


def test_runs_repeat_bit_for_bit():
    problem, _ = problem_and_ranks(
        lambda x: squares(pt.TuckerTensor(*x).entries(CASE.data) - CASE.observations)
    )
    first, second = (solve(problem, CASE.start(0.3)).point for _ in range(2))
    np.testing.assert_equal(list(first), list(second))
