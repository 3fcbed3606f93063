"""Problems with complex tensors or complex designs, and what refuses them."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
from complex_cases import (
    DESIGNS,
    Fourier,
    assert_derivatives_match_differences,
    dense,
    design_and_matrix,
    every_form,
    gap,
    normal,
    random_tensor,
)
from costs import autograd_problem
from pymanopt.manifolds import ComplexCircle, Product
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerImputer

pytestmark = pytest.mark.filterwarnings("error")

SHAPE, RANK = (6, 5, 4), (3, 2, 2)
COMPLEX = pt.ComplexFixedRankTucker
CASES = [(COMPLEX, kind) for kind in DESIGNS]
CASES += [(pt.FixedRankTucker, kind) for kind in ("dense", "rank-one", "operator", "own")]


def solve(problem, start=None, **options):
    return pt.RiemannianGaussNewton(verbosity=0, **options).run(problem, start)


@pytest.mark.parametrize(("space", "kind"), CASES)
def test_the_cost_and_its_derivatives_with_weights_and_a_ridge(space, kind):
    rng, manifold = np.random.default_rng(0), space(SHAPE, RANK, rng=1)
    design, matrix = design_and_matrix(kind, SHAPE, 200, rng)
    observed, weights = normal(rng, len(matrix)), rng.random(len(matrix))
    problem = pt.EstimationProblem(manifold, design, observed, weights=weights, ridge=0.3)
    point = manifold.random_point()
    squares = abs(matrix @ dense(point).ravel() - observed) ** 2
    assert problem.cost(point) == pytest.approx((weights @ squares + 0.3 * point.norm() ** 2) / 2)
    assert gap(design.adjoint(observed).ravel(), matrix.conj().T @ observed) < 1e-13
    assert_derivatives_match_differences(problem)
    report = pt.check_derivatives(problem, point, rng=0)
    assert str(report).count("agrees") == 2


@pytest.mark.parametrize("inner_solver", ["direct", "cg"])
@pytest.mark.parametrize(("space", "kind"), CASES)
def test_recovery(space, kind, inner_solver):
    manifold = space(SHAPE, RANK, rng=1)
    design, matrix = design_and_matrix(kind, SHAPE, 400, np.random.default_rng(0))
    truth = dense(manifold.random_point())
    problem = pt.EstimationProblem(manifold, design, matrix @ truth.ravel())
    result = solve(problem, inner_solver=inner_solver)
    assert result.converged and result.iterations < 12 and result.point.core.dtype == truth.dtype
    assert gap(dense(result.point), truth) < 1e-11


@pytest.mark.parametrize(
    ("design", "shape", "rank", "count", "condition"),
    [
        ("completion", (40, 30), 3, 700, 100),
        ("completion", (60, 50, 40), 3, 6000, 30),
        ("completion", (9, 8, 7, 6), (2, 3, 2, 2), 1200, 1000),
        ("rank-one", (30, 30, 30), 1, 280, 1),
        ("regression", (7, 6, 5), (2, 2, 4), 250, 10),
    ],
)
def test_planted_problems(design, shape, rank, count, condition):
    problem, truth = pt.planted(
        design, shape, rank, count, condition=condition, manifold=COMPLEX, rng=0
    )
    start = truth + 0.1 * truth.norm() * problem.manifold.random_point() if rank == 1 else None
    assert solve(problem, start).point.distance(truth) < 1e-10 * truth.norm()


@pytest.mark.parametrize("space", [COMPLEX, pt.FixedRankTucker])
def test_the_rank_one_start_without_the_full_array(space):
    """At this count the array is not formed, and the first mode is longer than the count."""
    rng, shape = np.random.default_rng(0), (150, 13, 12)
    vectors = [normal(rng, 130, size) for size in shape]
    design, values = pt.RankOneDesign(vectors), normal(rng, 130)
    with pytest.warns(UserWarning, match="fewer observations"):
        start = pt.EstimationProblem(space(shape, 2), design, values).spectral_start()
    array = design.adjoint(values)
    if space is COMPLEX:
        assert (
            gap(dense(start) / start.norm(), dense(unit := pt.t_hosvd(array, 2)) / unit.norm())
            < 1e-9
        )
    else:
        assert start.core.dtype == float and start.inner(array.real) > 0


@pytest.mark.parametrize(("shape", "rank"), [((9, 8), 2), ((12, 9, 8, 7), 2), ((11, 11, 12), 9)])
def test_the_compiled_walk_agrees_with_numpy(shape, rank, monkeypatch):
    pytest.importorskip("numba")
    from pymanopt_tucker._designs.entries.design import EntryOperator
    from pymanopt_tucker._designs.entries.jacobians import ArrayJacobian, ListJacobian, TreeJacobian

    rng = np.random.default_rng(0)
    indices, values = rng.integers(shape, size=(1000, len(shape))), normal(rng, 1000)
    weights, ends = rng.random(1000), []
    for route in ListJacobian, ArrayJacobian, TreeJacobian:
        monkeypatch.setattr(EntryOperator, "_route", lambda *_, route=route: route)
        manifold, design = COMPLEX(shape, rank, rng=0), pt.EntryDesign(indices, shape)
        problem = pt.EstimationProblem(manifold, design, values, weights=weights, ridge=0.1)
        point = manifold.random_point()
        image = problem.riemannian_hessian(point, manifold.random_tangent_vector(point))
        step = solve(problem, point, max_iterations=1, inner_solver="cg")
        ends.append([manifold.tangent_to_dense(point, image), dense(step.point), step.cost])
    for end in ends[1:]:
        assert all(gap(*pair) < 1e-4 for pair in zip(end, ends[0]))


@pytest.mark.parametrize("space", [COMPLEX, pt.FixedRankTucker])
def test_autograds_derivatives_of_every_form(space):
    rng = np.random.default_rng(0)
    design, _ = design_and_matrix("rank-one", SHAPE, 20, rng)
    cost = every_form(design, normal(rng, 20), anp.conj, rng)
    problem = autograd_problem(space(SHAPE, RANK, rng=0), cost)
    assert_derivatives_match_differences(problem)
    assert str(pt.check_derivatives(problem, rng=0)).count("agrees") == 2


def test_the_hessian_of_a_cost_that_counts_on_orthonormal_factors():
    def cost(core, a, b, c):
        return anp.sum(anp.abs(core) ** 2) ** 2 + pt.TuckerTensor(core, a, b, c).distance(ARRAY)

    problem = autograd_problem(COMPLEX(SHAPE, RANK, rng=0), cost)
    assert str(pt.check_derivatives(problem, rng=0)).count("agrees") == 2


def test_every_optimizer_on_every_kind_of_problem():
    problem, truth = pt.planted("completion", (8, 7, 6), 2, 200, manifold=COMPLEX, rng=0)
    manifold, design = problem.manifold, problem.design

    def misfit(*point):
        return design.measure(pt.TuckerTensor(*point)) - problem.observations

    def uneven(*point):
        return anp.sum(anp.real(misfit(*point)) ** 2 + 3 * anp.imag(misfit(*point)) ** 2)

    def by_hand(core, a, b, c):
        difference = anp.einsum("abc,ia,jb,kc->ijk", core, a, b, c) - dense(truth)
        return anp.sum(anp.real(anp.conj(difference) * difference))

    start, newton = problem.spectral_start(), pt.RiemannianGaussNewton()
    others = {"TR": TrustRegions(), "CG": ConjugateGradient(), "L-BFGS": pt.RiemannianLBFGS()}
    runs = pt.compare(problem, others, truth=truth, target=1e-9)
    assert all(run.errors[-1] <= 1e-9 for run in runs.values())
    costs = [autograd_problem(manifold, cost) for cost in (uneven, by_hand)]
    for each in *costs, pt.LeastSquaresProblem(manifold, misfit):
        runs = pt.compare(each, {"": newton}, initial_point=start, truth=truth, target=1e-9)
        assert runs[""].errors[-1] <= 1e-9 and len(runs[""].errors) < 10


def test_a_product_with_unknown_phases():
    rng = np.random.default_rng(0)
    truth, phases = random_tensor(rng, SHAPE, RANK), np.exp(1j * rng.random(3))
    manifold = Product([COMPLEX(SHAPE, RANK, rng=0), ComplexCircle(3)])
    observed = [dense(truth) * phase for phase in (1, *phases)]

    def residuals(core, a, b, c, turns):
        array = pt.TuckerTensor(core, a, b, c).to_dense()
        return [array * turn - seen for turn, seen in zip((1, *turns), observed)]

    problem = pt.LeastSquaresProblem(manifold, residuals)
    assert str(pt.check_derivatives(problem, rng=0)).count("agrees") == 2
    tensor, turns = solve(problem, [dense(truth) + normal(rng, *SHAPE), np.ones(3, complex)]).point
    assert gap(dense(tensor), dense(truth)) < 1e-10 and gap(turns, phases) < 1e-10


ARRAY = dense(random_tensor(np.random.default_rng(0), SHAPE, RANK))
WHOLE, SPECTRUM = pt.IdentityDesign(SHAPE), Fourier(np.ones(SHAPE, bool))
REAL, TRAINS = pt.FixedRankTucker(SHAPE, RANK, rng=0), pt.FixedRankTensorTrain(SHAPE, 2, rng=0)
RESPONSES = pt.TensorResponseDesign(np.ones((30, 6)), (5, 4))


def problem_of(design=WHOLE, manifold=None, **options):
    values = ARRAY.ravel()
    return pt.EstimationProblem(manifold or COMPLEX(SHAPE, RANK), design, values, **options)


class Unconjugated(Fourier):
    def adjoint(self, values):
        return super().adjoint(values.conj()).conj()


class ForRealTensors(Fourier):
    def adjoint(self, values):
        return super().adjoint(values).real


class RealParts(Fourier):
    def forward(self, tensor):
        return tensor.real.ravel()

    def adjoint(self, values):
        return values.real.reshape(self.shape)


ELSEWHERE = "ComplexFixedRankTucker"
REFUSALS = {
    "real point": (lambda: REAL.as_point(ARRAY), ELSEWHERE),
    "real projection": (lambda: REAL.projection(REAL.random_point(), ARRAY), ELSEWHERE),
    "real retraction": (
        lambda: REAL.retraction(x := REAL.random_point(), 1j * REAL.random_tangent_vector(x)),
        ELSEWHERE,
    ),
    "real problem": (lambda: problem_of(manifold=REAL), ELSEWHERE),
    "fit": (lambda: pt.fit(WHOLE, ARRAY), ELSEWHERE),
    "fit's design": (lambda: pt.fit(SPECTRUM, ARRAY.real.ravel()), ELSEWHERE),
    "complete": (lambda: pt.complete(ARRAY), ELSEWHERE),
    "automatic rank": (lambda: pt.decompose(ARRAY), "a rank or a tolerance"),
    "weighted": (lambda: pt.decompose(ARRAY, 2, weights=abs(ARRAY)), ELSEWHERE),
    "sparse": (lambda: pt.decompose(scipy.sparse.csr_array(ARRAY[0]), 2), ELSEWHERE),
    "initial": (lambda: pt.decompose(ARRAY.real, 2, initial=ARRAY), ELSEWHERE),
    "fill": (lambda: pt.decompose(ARRAY, RANK).fill(ARRAY), ELSEWHERE),
    "extend": (lambda: pt.decompose(ARRAY, RANK).extend(ARRAY.real), ELSEWHERE),
    "plot": (lambda: pt.decompose(ARRAY, RANK).plot(), "factors"),
    "train": (lambda: pt.tt_svd(ARRAY, 2), ELSEWHERE),
    "train's design": (lambda: problem_of(SPECTRUM, TRAINS), ELSEWHERE),
    "train's measure": (lambda: SPECTRUM.measure(TRAINS.random_point()), ELSEWHERE),
    "loss": (lambda: problem_of(loss=pt.HuberLoss(1)), "pymanopt.Problem"),
    "standard errors": (lambda: problem_of().standard_errors(ARRAY), "resampled"),
    "baseline": (lambda: pt.ScaledGradientDescent().run(problem_of()), "RiemannianGaussNewton"),
    "responses": (lambda: RESPONSES.measure(pt.st_hosvd(ARRAY, 2)), "OperatorDesign"),
    "their covariates": (lambda: pt.TensorResponseDesign(ARRAY, 3), "OperatorDesign"),
    "imputer": (lambda: TuckerImputer().fit(np.ma.masked_array(ARRAY, abs(ARRAY) > 9)), ELSEWHERE),
    "train's vector": (
        lambda: TRAINS.norm(x := TRAINS.random_point(), 1j * TRAINS.random_tangent_vector(x)),
        ELSEWHERE,
    ),
    "transpose": (lambda: problem_of(Unconjugated(SPECTRUM.seen)), "conjugate transpose"),
    "real adjoint": (lambda: problem_of(ForRealTensors(SPECTRUM.seen)), "conjugate transpose"),
    "real forward": (lambda: problem_of(RealParts(SPECTRUM.seen)), "imaginary parts"),
    "real adjoint in a cost": (
        lambda: _gradient_through(ForRealTensors(SPECTRUM.seen)),
        "imaginary parts",
    ),
}


def _gradient_through(design):
    manifold = COMPLEX(SHAPE, RANK, rng=0)
    problem = pt.LeastSquaresProblem(manifold, lambda *x: design.measure(pt.TuckerTensor(*x)))
    return problem.riemannian_gradient(manifold.random_point())


@pytest.mark.parametrize("name", REFUSALS)
def test_what_is_for_real_data_says_what_to_call(name):
    call, advice = REFUSALS[name]
    with pytest.raises((TypeError, ValueError), match=advice):
        call()


def test_a_study():
    def make(count, rng):
        return pt.planted("completion", (8, 7, 6), 2, count, manifold=COMPLEX, rng=rng)

    optimizers = {"RGN": pt.RiemannianGaussNewton(), "L-BFGS": pt.RiemannianLBFGS()}
    table = pt.study(make, optimizers, {"count": [250]}, repeats=2, rng=0).to_frame()
    assert len(table) == 4 and table["solved"].all()
