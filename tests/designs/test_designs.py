"""Every design, by every route that it has, against its matrix on the C-ordered entries."""

import numpy as np
import pytest
import scipy.sparse
from planted import (
    derivatives,
    expand,
    make_design,
    measurement_matrix,
    random_tucker,
    relative_error,
)

import pymanopt_tucker as pt
from pymanopt_tucker._designs import separable
from pymanopt_tucker._designs.base import operator_of
from pymanopt_tucker._designs.dense import chunked
from pymanopt_tucker._designs.entries import jacobians
from pymanopt_tucker._manifolds.tucker_frame import TuckerFrame
from pymanopt_tucker._tensors import sketches
from pymanopt_tucker._tensors.algebra import flatten

COUNT = 150
ENTRY_ROUTES = {
    "entries by list": jacobians.ListJacobian,
    "entries by array": jacobians.ArrayJacobian,
    "entries by tree": jacobians.TreeJacobian,
}
SIZES = {
    "matrix": ((7, 9), (3, 3)),
    "order 3": ((6, 8, 5), (2, 4, 3)),
    "order 4": ((3, 5, 4, 6), (2, 3, 2, 3)),
    "order 5": ((3, 4, 2, 5, 3), (2, 2, 2, 3, 1)),
    "ranks above 8": ((11, 3, 12), (9, 2, 10)),
    "a full mode": ((6, 3, 5), (2, 3, 4)),
    "no reduced mode": ((4, 3, 5), (4, 3, 5)),
    "a mode of size 1": ((1, 6, 5), (1, 2, 2)),
}


class RunningSums(pt.Design):
    """A user's design: the cumulative sums along the last mode."""

    def __init__(self, shape):
        super().__init__(shape, np.prod(shape))

    def forward(self, tensor):
        return tensor.cumsum(-1).ravel()

    def adjoint(self, values):
        return values.reshape(self.shape)[..., ::-1].cumsum(-1)[..., ::-1]


def design_and_matrix(name, shape, rng):
    size = np.prod(shape)
    if name == "own":
        sums = np.tril(np.ones((shape[-1],) * 2))
        return RunningSums(shape), np.kron(np.eye(size // shape[-1]), sums)
    if name == "operator":
        matrix = rng.standard_normal((COUNT, size)) * (rng.random((COUNT, size)) < 0.3)
        return pt.OperatorDesign(scipy.sparse.coo_array(matrix), shape), matrix
    kind = name.split()[0]
    data = {
        "dense": rng.standard_normal((COUNT, *shape)),
        "rank_one": [rng.standard_normal((COUNT, size)) for size in shape],
        "entries": rng.integers(shape, size=(COUNT, len(shape))),
        "identity": None,
    }[kind]
    design = make_design(kind, data, shape)
    if name in ENTRY_ROUTES:
        operator_of(design)._route = lambda rank: ENTRY_ROUTES[name]
    return design, measurement_matrix(kind, data, shape)


@pytest.fixture(scope="module", params=SIZES)
def geometry(request):
    point = random_tucker(*SIZES[request.param])
    frame = TuckerFrame(point)
    by_parts = derivatives(point, dict.fromkeys(range(point.core.ndim), point.core))
    return frame, by_parts, derivatives(point, frame.orthonormal_cores)


@pytest.fixture(params=["whole", "in chunks"])
def chunks(request, monkeypatch):
    if request.param == "in chunks":
        monkeypatch.setattr(chunked, "_CHUNK_BYTES", 2**13)
        monkeypatch.setattr(sketches, "_ENTRIES_PER_CHUNK", 1)
        monkeypatch.setattr(separable, "chunk_rows", lambda n, rank: separable.even_slices(n, 4))


def assert_close(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    assert relative_error(np.asarray(actual), expected) < 1e-12


@pytest.mark.parametrize(
    "name", ["dense", "rank_one", *ENTRY_ROUTES, "identity", "operator", "own"]
)
def test_every_product_matches_the_matrix(name, geometry, chunks):
    rng = np.random.default_rng(1)
    frame, by_parts, by_coordinates = geometry
    design, matrix = design_and_matrix(name, frame.point.shape, rng)
    array, step = rng.standard_normal(design.shape), rng.standard_normal(frame.size)
    values, weights = rng.standard_normal(len(matrix)), rng.random(len(matrix))
    measurements = matrix @ expand(frame.point).ravel()

    assert_close(design.forward(array), matrix @ array.ravel())
    assert_close(design.adjoint(values), (values @ matrix).reshape(design.shape))
    assert_close(operator_of(design).measure(frame.point), measurements)
    assert_close(
        flatten(operator_of(design).pullback(values)(frame.point)), values @ matrix @ by_parts
    )

    jacobian, expected = operator_of(design).linearize(frame), matrix @ by_coordinates
    gram = expected.T @ (weights[:, None] * expected)
    assert_close(jacobian.values(), measurements)
    assert_close(jacobian.transpose(values), values @ expected)
    assert_close(jacobian.normal(weights)(step), gram @ step)
    assert_close(jacobian.gram(weights), gram)
    if name in ENTRY_ROUTES:
        for mode, block, factor in zip(frame.reduced, frame.blocks[1:], frame.bases):
            blocks = gram[block, block].reshape(*factor.shape, *factor.shape)
            assert_close(jacobian.row_blocks(mode, weights), np.einsum("papb->pab", blocks))


@pytest.mark.parametrize("name", ["dense", "rank_one", "entries", "identity", "operator", "own"])
def test_gain_is_the_mean_eigenvalue(name):
    design, matrix = design_and_matrix(name, (6, 8, 5), np.random.default_rng(2))
    probed = name in ("operator", "own")
    assert operator_of(design).gain == pytest.approx(
        (matrix**2).sum(0).mean(), rel=0.2 if probed else 1e-12
    )


@pytest.mark.parametrize(
    "shape", [(5, 6, 4), (60, 50, 70), (300, 30, 250)], ids=["small", "large", "longer than n"]
)
def test_rank_one_start_is_the_hosvd_of_the_adjoint(shape):
    rng = np.random.default_rng(3)
    vectors, values = [rng.standard_normal((200, size)) for size in shape], rng.standard_normal(200)
    expected = pt.t_hosvd(np.einsum("n,na,nb,nc->abc", values, *vectors, optimize=True), 2)
    assert (
        relative_error(operator_of(pt.RankOneDesign(vectors)).spectral(values, (2, 2, 2)), expected)
        < 1e-10
    )


def test_sketches_too_large_to_keep_are_remade(monkeypatch):
    rng = np.random.default_rng(4)
    design, _ = design_and_matrix("dense", (6, 8, 5), rng)
    frame, weights = TuckerFrame(random_tucker(design.shape, (2, 4, 3))), rng.random(COUNT)
    kept = operator_of(design).linearize(frame)
    monkeypatch.setattr(chunked, "fits_in_memory", lambda size: False)
    monkeypatch.setattr(chunked.ChunkedRows, "stacked", None)
    assert_close(operator_of(design).linearize(frame).gram(weights), kept.gram(weights))
