"""Completion: the compiled kernel, its threads, the start, and when Numba is used at all."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from planted import expand, plant, random_tucker, relative_error, unfold

import pymanopt_tucker as pt
from pymanopt_tucker._designs.base import operator_of
from pymanopt_tucker._designs.entries import spectral, sweep
from pymanopt_tucker._designs.entries.entry_list import EntryList
from pymanopt_tucker._designs.entries.jacobians import ListJacobian, TreeJacobian
from pymanopt_tucker._designs.entries.tree import FibreTree
from pymanopt_tucker._manifolds.tucker_frame import TuckerFrame
from pymanopt_tucker._support import kernels

NO_NUMBA = "PYMANOPT_TUCKER_NO_NUMBA"


def products(jacobian, weights, step):
    blocks = [jacobian.row_blocks(mode, weights) for mode in jacobian.frame.reduced]
    return [jacobian.values(), jacobian.transpose(weights), jacobian.normal(weights)(step), *blocks]


@pytest.mark.parametrize("order", ["shuffled", "sorted", "in one fibre"])
@pytest.mark.parametrize(
    "shape, rank",
    [
        ((30, 40), (3, 3)),
        ((9, 7, 11), (3, 2, 4)),
        ((20, 3, 25), (17, 2, 17)),
        ((4, 6, 3, 5, 7), (2, 3, 2, 2, 3)),
        ((100_000,) * 4, (2,) * 4),
    ],
)
def test_shares_cut_anywhere_agree_with_numpy(shape, rank, order, monkeypatch):
    monkeypatch.setattr(sweep, "_LEAST_FOR_THREADS", 1)
    monkeypatch.setattr(sweep, "_ENTRIES_PER_SHARE", 1)
    monkeypatch.setattr("pymanopt_tucker._support.threads._ITEMS_PER_CHUNK", 300)
    rng = np.random.default_rng(0)
    indices = rng.integers(shape, size=(5000, len(shape)))
    if order == "sorted":
        indices = np.unique(indices, axis=0)
    elif order == "in one fibre":
        indices[:, :-1] = 1
    entries, frame = (
        EntryList(indices.T.astype(np.int32), shape),
        TuckerFrame(random_tucker(shape, rank)),
    )
    arguments = rng.random(len(indices)), rng.standard_normal(frame.size)
    compiled = products(TreeJacobian(entries, frame), *arguments)
    assert len(entries.sweep(frame.point)._layout.shares) > 1
    for actual, expected in zip(compiled, products(ListJacobian(entries, frame), *arguments)):
        assert relative_error(actual, expected) < 1e-12


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("shape", "rank"), [((30, 40), (3, 3)), ((9, 7, 12), (3, 4, 10)), ((4, 6, 3, 5), (2,) * 4)]
)
def test_least_squares_in_one_walk(shape, rank, weighted, monkeypatch):
    monkeypatch.setattr(sweep, "_LEAST_FOR_THREADS", 1)
    case, point = plant("entries", shape, rank, count=900, noise=0.1), random_tucker(shape, rank, 1)
    operator = operator_of(case.design)
    operator._route = lambda rank: TreeJacobian
    weights = np.random.default_rng(0).random(900) if weighted else np.broadcast_to(1.0, 900)
    found = operator.least_squares(case.observations, weights)(point)
    values = case.matrix @ expand(point).ravel()
    slopes = weights * (values - case.observations)
    assert found.residuals == pytest.approx(slopes @ (values - case.observations), rel=1e-13)
    assert found.measurements == pytest.approx(weights @ values**2, rel=1e-13)
    expected = operator_of(pt.IdentityDesign(shape)).pullback(slopes @ case.matrix)(point)
    assert all(relative_error(*pair) < 1e-12 for pair in zip(found.partials, expected))


def test_one_compilation_serves_every_kind_of_real_input():
    rng = np.random.default_rng(1)
    for shape, dtype in [((5, 6, 7), np.uint8), ((9, 4), np.int64), ((3, 3, 4, 5), ">i4")]:
        frame = TuckerFrame(random_tucker(shape, (2,) * len(shape)))
        in_order = np.argwhere(rng.random(shape) < 0.5).astype(dtype)
        for indices in (in_order, in_order[::-1]):
            entries = EntryList(operator_of(pt.EntryDesign(indices, shape)).indices, shape)
            jacobian, count = TreeJacobian(entries, frame), len(indices)
            step, read_only = rng.standard_normal(frame.size), np.full(count, 2.0)
            step.flags.writeable = read_only.flags.writeable = False
            expected = products(jacobian, read_only.copy(), step.copy())
            for weights in (read_only, np.full(2 * count, 2.0)[::2], np.broadcast_to(2.0, count)):
                assert all(map(np.array_equal, products(jacobian, weights, step), expected))
    # Complex tensors have a compilation of their own, which an earlier test may have asked for.
    assert sum("complex" not in str(types) for types in kernels.walk.signatures) == 1


@pytest.mark.parametrize("leaf_mode", range(4))
def test_tree_holds_each_entry_once_and_each_fibre_whole(leaf_mode):
    shape = (4, 3, 6, 5)
    columns = np.random.default_rng(2).integers(shape, size=(300, 4), dtype=np.int32).T
    tree = FibreTree(columns, shape, leaf_mode)
    fibres = np.column_stack([tree.paths.repeat(np.diff(tree.branches), 0), tree.rows])
    entries = np.column_stack([fibres.repeat(np.diff(tree.starts), 0), tree.leaves])
    assert sorted(tree.order) == list(range(300))
    assert np.array_equal(entries, columns[tree.modes].T[tree.order])
    assert np.array_equal(fibres, np.unique(fibres, axis=0))


@pytest.mark.parametrize(
    "advantage, partners",
    [(0, 0), (np.inf, 0), (0, np.inf)],
    ids=["implicit", "by BLAS", "by pairs"],
)
@pytest.mark.parametrize(
    "shape, count, accuracy", [((9, 8, 7), 600, 1e-5), ((80,) * 3, 10**5, 2e-2)]
)
def test_start_deletes_the_diagonal_of_each_gram_matrix(
    shape, count, accuracy, advantage, partners, monkeypatch
):
    monkeypatch.setattr(spectral, "_BLAS_ADVANTAGE", advantage)
    monkeypatch.setattr(spectral, "_MOST_PARTNERS", partners)
    case = plant("entries", shape, (2, 2, 2), count=count)
    filled = np.zeros(shape)
    np.add.at(filled, tuple(case.data.T), case.observations)
    factors = []
    for mode in range(3):
        gram = unfold(filled, mode) @ unfold(filled, mode).T
        factors.append(np.linalg.eigh(gram - np.diag(gram.diagonal()))[1][:, -2:])
    expected = expand([filled, *(factor @ factor.T for factor in factors)]) * filled.size / count
    assert relative_error(case.problem().spectral_start(), expected) < accuracy


@pytest.mark.parametrize("rng", range(3))
def test_a_thin_sample_gets_a_start_that_is_not_a_few_spikes(rng):
    case = plant("entries", (200, 200, 200), (4, 4, 4), count=28_000, rng=rng)
    result = pt.RiemannianGaussNewton(verbosity=0, max_iterations=10).run(case.problem())
    assert result.point.distance(case.truth) < 1e-10 * case.truth.norm()


@pytest.mark.parametrize("count", [25_000, 70_000], ids=["few", "many"])
def test_numpy_takes_the_same_steps_as_numba(count, monkeypatch):
    case = plant("entries", (90, 100, 80), (3, 2, 3), count=count, noise=0.1)
    optimizer, points = pt.RiemannianGaussNewton(verbosity=0, max_iterations=6), []
    for switch in "01":
        monkeypatch.setenv(NO_NUMBA, switch)
        assert (operator_of(case.design)._route(case.truth.rank) is TreeJacobian) == (switch == "0")
        points.append(optimizer.run(case.problem()).point)
    assert relative_error(*points) < 1e-10
    assert case.error(points[0]) < 0.03


def test_a_small_problem_takes_the_kernel_only_on_request(monkeypatch):
    case, points = plant("entries", (50, 50, 50), (3, 3, 3), count=20_000), []
    monkeypatch.setenv(NO_NUMBA, "0")
    for switch in "010":
        monkeypatch.setenv("PYMANOPT_TUCKER_PREFER_NUMBA", switch)
        points.append(pt.RiemannianGaussNewton(verbosity=0).run(case.problem()).point)
        assert case.error(points[-1]) < 1e-10
    before, compiled, after = (point.core for point in points)
    assert np.array_equal(before, after) and not np.array_equal(before, compiled)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    case, points = plant("entries", (90, 100, 80), (3, 2, 3), count=70_000), []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        points.append(pt.RiemannianGaussNewton(verbosity=0).run(case.problem()).point)
    assert all(map(np.array_equal, *points))
    assert case.error(points[0]) < 1e-12


def solve_in_new_process(size, count, prelude=""):
    """Whether a completion, which must succeed, imported Numba."""
    script = f"""
import sys
{prelude}
from planted import plant, pt
case = plant("entries", ({size},) * 3, (3,) * 3, count={count})
assert case.error(pt.RiemannianGaussNewton(verbosity=0).run(case.problem()).point) < 1e-10
print(sys.modules.get("numba") is not None)
"""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), NO_NUMBA: "0"}
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, env=environment, text=True).strip() == "True"


def test_a_small_problem_never_imports_numba():
    assert not solve_in_new_process(50, 20_000)


def test_a_large_problem_runs_where_numba_is_not_installed():
    assert not solve_in_new_process(90, 60_000, prelude="sys.modules['numba'] = None")


def test_a_large_problem_runs_on_the_kernel():
    assert solve_in_new_process(90, 60_000)


@pytest.mark.parametrize("shape", [(400, 3), (40, 30, 20)], ids=str)
def test_the_start_ignores_a_first_slice_whose_values_are_all_zero(shape):
    rng = np.random.default_rng(0)
    indices = np.argwhere(rng.random(shape) < 0.5)
    values = pt.TuckerTensor(*random_tucker(shape, (1,) * len(shape), 0)).entries(indices)
    is_kept = indices[:, 0] >= 2
    found, without = (
        spectral.leading_subspaces(EntryList(at.T, shape), given, (1,) * len(shape))[0]
        for at, given in [(indices, is_kept * values), (indices[is_kept], values[is_kept])]
    )
    assert not found[:2].any() and abs(found.T @ without).item() > 0.999
