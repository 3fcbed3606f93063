"""Complex tensors and designs, each with the dense algebra to test it against."""

import numpy as np
import scipy.sparse

import pymanopt_tucker as pt

DESIGNS = ["entries", "identity", "dense", "real dense", "rank-one", "operator", "sparse", "own"]


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def random_tensor(rng, shape, rank):
    """Its factors are not orthonormal."""
    return pt.TuckerTensor(normal(rng, *rank), *(normal(rng, *size) for size in zip(shape, rank)))


def dense(parts):
    array, *factors = parts
    for factor in factors:
        array = np.tensordot(array, factor, (0, 1))
    return array


def gap(actual, expected):
    return np.linalg.norm(np.ravel(actual - expected)) / np.linalg.norm(np.ravel(expected))


class Fourier(pt.Design):
    def __init__(self, seen):
        super().__init__(seen.shape, seen.sum())
        self.seen = seen

    def forward(self, tensor):
        return np.fft.fftn(tensor, norm="ortho")[self.seen]

    def adjoint(self, values):
        spectrum = np.zeros(self.shape, complex)
        spectrum[self.seen] = values
        return np.fft.ifftn(spectrum, norm="ortho")


def design_and_matrix(kind, shape, count, rng):
    """A design, and the matrix that takes a flattened tensor to its measurements."""
    size = np.prod(shape)
    if kind == "entries":
        at = rng.integers(size, size=count)
        return pt.EntryDesign(np.unravel_index(at, shape), shape), np.eye(size)[at]
    if kind == "identity":
        return pt.IdentityDesign(shape), np.eye(size)
    if kind == "rank-one":
        vectors, rows = [normal(rng, count, length) for length in shape], np.ones((count, 1))
        for mode in vectors:
            rows = (rows[:, :, None] * mode[:, None]).reshape(count, -1)
        return pt.RankOneDesign(vectors), rows
    if kind == "own":
        design = Fourier(rng.random(shape) < 0.7)
        return design, np.transpose([design.forward(x.reshape(shape)) for x in np.eye(size)])
    rows = rng.standard_normal((count, size)) if kind == "real dense" else normal(rng, count, size)
    if kind.endswith("dense"):
        return pt.DenseDesign(rows.reshape(count, *shape)), rows
    return pt.OperatorDesign(
        scipy.sparse.csr_array(rows) if kind == "sparse" else rows, shape
    ), rows


def every_form(design, observed, conj, rng):
    """A real cost that uses each differentiable method, with complex operands beside the tensor."""
    shape = design.shape
    other, array = random_tensor(rng, shape, (2,) * len(shape)), normal(rng, *shape)
    matrix = scipy.sparse.csr_array(normal(rng, 3, shape[0]))
    indices = rng.integers(shape, size=(9, len(shape)))

    def squares(values):
        return abs((conj(values) * values).sum())

    def cost(*point):
        tensor = pt.TuckerTensor(*point)
        products = tensor.inner(other) + 2j * other.inner(tensor) + 3 * tensor.inner(array)
        mixed = (1j * tensor + tensor.conj() / (2 - 1j)).mode_product(matrix, 0)
        powers = squares(tensor.to_dense() ** 2) + squares(tensor.entries(indices) + 1j)
        distances = tensor.distance(other) + tensor.distance(array) + mixed.norm()
        misfit = squares(design.measure(tensor) - observed)
        return misfit + squares(products + 1 + 2j) / 100 + powers + distances

    return cost


def assert_derivatives_match_differences(problem):
    """Differences are taken along straight lines in the core and the factors."""
    manifold, step = problem.manifold, 1e-5
    point = manifold.random_point()
    vector = [part / 2 for part in manifold.random_point()]
    ahead, behind = ([x + t * v for x, v in zip(point, vector)] for t in (step, -step))
    slope = (float(problem.cost(ahead)) - float(problem.cost(behind))) / (2 * step)
    assert gap(sum(map(np.vdot, problem.euclidean_gradient(point), vector)).real, slope) < 1e-6
    ends = zip(problem.euclidean_gradient(ahead), problem.euclidean_gradient(behind))
    for change, (first, last) in zip(problem.euclidean_hessian(point, vector), ends):
        assert gap(change, (first - last) / (2 * step)) < 1e-6
