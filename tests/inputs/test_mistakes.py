"""A mistake gets an error that names its cause and its values, before any step is taken."""

import numpy as np
import pymanopt
import pytest
import scipy.sparse
from entry_points import OPTIMIZERS, every_optimizer
from planted import expand, plant
from scipy.sparse.linalg import LinearOperator

import pymanopt_tucker as pt
from pymanopt_tucker._manifolds.tucker_frame import TuckerFrame
from pymanopt_tucker.sklearn import TuckerRegressor

CASE = plant("dense")
SHAPE, FULL, VALUES = CASE.truth.shape, expand(CASE.truth), CASE.observations
INDICES = np.argwhere(np.ones(SHAPE))
MANIFOLD = pt.FixedRankTucker(SHAPE, 2)


@pytest.fixture(autouse=True)
def _no_steps(monkeypatch):
    monkeypatch.setattr(TuckerFrame, "retract", lambda *_: pytest.fail("The work began."))


def refused(message):
    return pytest.raises((ValueError, TypeError), match=message)


def spoiled(array, value):
    """A copy whose sixth entry is `value`."""
    array = np.array(array, dtype=np.result_type(array, value))
    array.flat[5] = value
    return array


def each(name, cases):
    return pytest.mark.parametrize(name, cases.values(), ids=cases)


TAKE_A_RANK = {
    "manifold": lambda rank: pt.FixedRankTucker(SHAPE, rank),
    "st_hosvd": lambda rank: pt.st_hosvd(FULL, rank),
    "t_hosvd": lambda rank: pt.t_hosvd(CASE.truth, rank),
    "fit": lambda rank: pt.fit(CASE.design, VALUES, rank),
    "complete": lambda rank: pt.complete(spoiled(FULL, np.nan), rank),
    "decompose": lambda rank: pt.decompose(FULL, rank),
    "regressor": lambda rank: TuckerRegressor(rank=rank).fit(CASE.data, VALUES),
}


@each("call", TAKE_A_RANK)
def test_an_impossible_rank(call):
    for rank, message in [
        ((3, 3, 7), "mode 2.*size 6, but is 7"),
        ((2, 0, 2), "mode 1.*but is 0"),
        ((5, 2, 2), r"5 of mode 0 exceeds 4.*nearest is \(4, 2, 2\)"),
        ((2, 2), r"3 modes, but the rank \(2, 2\) has 2"),
        (0.5, "integers, but is 0.5"),
        (True, "integers, but is True"),
        ("best", "rank.*'best'"),
    ]:
        with refused(message):
            call(rank)


@pytest.mark.parametrize("call", [lambda i: pt.EntryDesign(i, SHAPE), CASE.truth.entries])
@pytest.mark.parametrize(
    ("indices", "message"),
    [
        (spoiled(INDICES, -1), "negative, but row 1 has -1 in mode 2"),
        (spoiled(INDICES, 0.5), r"integers, but row 1 is \[0.0, 0.0, 0.5\]"),
        (spoiled(INDICES, np.nan), "integers, but row 1.*nan"),
        (spoiled(INDICES, 60), r"60 is out of range for mode 2 of the shape \(8, 7, 6\)\.$"),
        (spoiled(INDICES, 2**32), "4294967296 is out of range"),
        (INDICES + 1, "8 is out of range for mode 0.*1-based"),
        (INDICES.T, r"shape \(3, 336\).*transposed"),
        (INDICES[:, ::-1], "mode 2.*transposed"),
        (INDICES[:, :2], r"\(n, 3\).*\(336, 2\)"),
        (([0, 1], [0, 1], [0]), r"differ in length: \[2, 2, 1\]"),
        (FULL > 0, "booleans.*argwhere"),
        (np.float32([[2**24 + 1, 0, 0]]), "rounded.*float32"),
    ],
)
def test_bad_indices(call, indices, message):
    with refused(message):
        call(indices)


TAKE_AN_ARRAY = {
    "st_hosvd": (FULL, lambda a: pt.st_hosvd(a, 2)),
    "as_point": (FULL, MANIFOLD.as_point),
    "start": (FULL, lambda a: pt.RiemannianGaussNewton().run(CASE.problem(), a)),
    "truth": (
        FULL,
        lambda a: pt.compare(CASE.problem(), {"": pt.RiemannianGaussNewton()}, truth=a),
    ),
    "decompose": (FULL, pt.decompose),
    "covariates": (CASE.data, pt.DenseDesign),
    "vectors": (FULL[0], lambda a: pt.RankOneDesign([FULL[1], a])),
    "operator": (CASE.matrix, lambda a: pt.OperatorDesign(a, SHAPE)),
    "observations": (VALUES, lambda y: pt.EstimationProblem(MANIFOLD, CASE.design, y)),
    "weights": (VALUES**2, lambda w: CASE.problem(weights=w)),
    "fit": (VALUES, lambda y: pt.fit(CASE.design, y)),
    "fit weights": (VALUES**2, lambda w: pt.fit(CASE.design, VALUES, weights=w)),
    "regressor": (CASE.data, lambda a: TuckerRegressor().fit(a, VALUES)),
}


TAKE_A_COMPLEX_ARRAY = "st_hosvd", "covariates", "vectors", "operator"


@each("receiver", TAKE_AN_ARRAY)
def test_values_that_are_not_finite_numbers(receiver):
    array, call = receiver
    for data, message in [
        (spoiled(array, np.inf), "infinit"),
        (spoiled(array, np.nan), "NaN"),
        (np.ma.masked_equal(array, array.flat[5]), "masked"),
        (np.full(array.shape, "a"), "numbers|string"),
    ]:
        with refused(message):
            call(data)


@each("receiver", {k: v for k, v in TAKE_AN_ARRAY.items() if k not in TAKE_A_COMPLEX_ARRAY})
def test_complex_values_where_only_real_ones_are_taken(receiver):
    array, call = receiver
    with refused("(?i)complex"):
        call(array + 1j)


MISTAKES = {
    r"528 measurements.*\(527,\)": lambda: pt.fit(CASE.design, VALUES[1:]),
    r"weights must have shape \(528,\).*\(3,\)": lambda: CASE.problem(weights=[1, 2, 3]),
    r"\(8, 7, 6\).*\(6, 7, 8\)": lambda: pt.fit(pt.IdentityDesign(SHAPE), FULL.T),
    r"design has shape \(6, 7, 8\)": lambda: pt.EstimationProblem(
        MANIFOLD, pt.IdentityDesign(SHAPE[::-1]), FULL.T
    ),
    r"tensor has shape \(6, 7, 8\)": lambda: pt.RiemannianGaussNewton().run(CASE.problem(), FULL.T),
    r"observed.*\(8, 7, 6\).*\(6, 7\)": lambda: pt.complete(FULL, observed=FULL[0].T > 0),
    r"weights.*\(8, 7, 6\).*\(6, 7\)": lambda: pt.decompose(FULL, weights=FULL[0].T ** 2),
    r"same n.*\(7, 6\), \(6, 7\)": lambda: pt.RankOneDesign([FULL[0], FULL[0].T]),
    r"\(528, 336\).*Reshape": lambda: pt.DenseDesign(CASE.matrix),
    "336 entries.*528 columns.*transposed": lambda: pt.OperatorDesign(CASE.matrix.T, SHAPE),
    "no adjoint": lambda: pt.fit(pt.OperatorDesign(LinearOperator((1, 336), sum), SHAPE), [1]),
    r"TuckerTensor.*to_dense\(\)": lambda: pt.decompose(CASE.truth),
    r"counts up to.*1e\+120": lambda: pt.decompose(np.full(SHAPE, 1e120), loss="poisson"),
    "not a rectangular": lambda: pt.decompose([[1, 2], [3]]),
    r"at least 2 modes.*\(528,\)": lambda: pt.decompose(VALUES),
    "mode 1 has size 0": lambda: pt.complete(np.ones((3, 0, 2))),
    "observations must be an array, but is None": lambda: pt.fit(CASE.design, None),
    "Wrap covariates in DenseDesign": lambda: pt.fit(CASE.data, VALUES),
    "negative.*5 is -2": lambda: CASE.problem(weights=spoiled(VALUES**2, -2)),
    "negative.*-3": lambda: pt.complete(spoiled(FULL, np.nan), weights=np.full(SHAPE, -3)),
    r"NaN.*\(0, 0, 5\).*complete\(\)": lambda: pt.decompose(spoiled(FULL, np.nan)),
    r"sparse.*complete\(\)": lambda: pt.st_hosvd(scipy.sparse.eye_array(3), 1),
    r"infinite.*\(0, 0, 5\)": lambda: pt.complete(spoiled(FULL, np.inf)),
    "data must be real": lambda: pt.complete(FULL + 1j),
    "is complex": lambda: pt.complete(1j * scipy.sparse.eye_array(3)),
    "1 of the 336.*NaN": lambda: pt.complete(spoiled(FULL, np.nan), observed=np.ones(SHAPE)),
    "0 and 1, but holds 0.5": lambda: pt.complete(FULL, observed=np.full(SHAPE, 0.5)),
    "loss 'l2'.*'squared'": lambda: pt.fit(CASE.design, VALUES, loss="l2"),
    r"HuberLoss\(delta\)": lambda: CASE.problem(loss="huber"),
    "between 0 and 1.*-1 to 1": lambda: pt.fit(CASE.design, np.sign(VALUES), loss="logistic"),
    "counts.*negative": lambda: pt.decompose(FULL, loss="poisson"),
    "ridge.*-1": lambda: CASE.problem(ridge=-1),
    "ridge.*'auto', but is 'cv'": lambda: pt.decompose(FULL, ridge="cv"),
    "retraction 'polar'.*'st-hosvd'": lambda: pt.FixedRankTucker(SHAPE, 2, retraction="polar"),
    "inner_solver 'lsqr'.*'cg'": lambda: pt.RiemannianGaussNewton(inner_solver="lsqr"),
    "damping.*'adaptive', but is 'auto'": lambda: pt.RiemannianGaussNewton(damping="auto"),
    "max_iterations.*-1": lambda: pt.RiemannianGaussNewton(max_iterations=-1),
    "callback.*but is 3": lambda: pt.RiemannianGaussNewton(callback=3),
    "loss returns NaN": lambda: CASE.problem(loss=lambda predicted, y: predicted * np.nan),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_message_names_the_cause(message):
    with refused(message):
        MISTAKES[message]()


@pytest.mark.parametrize(
    "call",
    [
        lambda: pt.EntryDesign([], SHAPE),
        lambda: pt.EntryDesign(np.nonzero(0 * FULL), SHAPE),
        lambda: pt.DenseDesign(CASE.data[:0]),
        lambda: pt.RankOneDesign([np.ones((0, 3))] * 2),
        lambda: pt.OperatorDesign(CASE.matrix[:0], SHAPE),
        lambda: pt.fit(CASE.design, VALUES, weights=0 * VALUES),
        lambda: pt.complete(np.nan * FULL),
        lambda: pt.complete(FULL, observed=0 * FULL),
        lambda: pt.complete(np.ma.masked_all(SHAPE)),
        lambda: pt.complete(scipy.sparse.coo_array((3, 3))),
    ],
)
def test_nothing_observed(call):
    with refused("Nothing is observed"):
        call()


@every_optimizer
def test_an_unknown_option_lists_the_known_ones(method):
    with refused("'maxiter'.*max_iterations"):
        OPTIMIZERS[method](maxiter=3)


@pytest.mark.parametrize(
    "run",
    [
        pt.RiemannianGaussNewton(verbosity=0).run,
        pt.FactoredGradientDescent(verbosity=0).run,
        lambda problem: pt.compare(problem, {"CG": pymanopt.optimizers.ConjugateGradient()}),
    ],
    ids=["gauss-newton", "factored", "compare"],
)
def test_a_cost_that_returns_nan(run):
    @pymanopt.function.autograd(MANIFOLD)
    def cost(*point):
        return np.nan * pt.TuckerTensor(*point).norm()

    with refused("(?i)cost is NaN at the start"):
        run(pymanopt.Problem(MANIFOLD, cost))
