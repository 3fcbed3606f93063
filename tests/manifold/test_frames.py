"""Every kind of frame keeps the contract of `Frame`, and a new manifold needs nothing else."""

import re
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds

import pymanopt_tucker as pt
from pymanopt_tucker._manifolds.base import TensorManifold
from pymanopt_tucker._manifolds.frame import Frame
from pymanopt_tucker._manifolds.points import arrays_of, frame_at, random_point, regrouped
from pymanopt_tucker._solver.direct import completed

MANIFOLDS = {
    "Tucker": pt.FixedRankTucker((5, 4, 2), (2, 3, 2)),
    "Euclidean": manifolds.Euclidean(2, 3),
    "Stiefel": manifolds.Stiefel(4, 2),
    "rotations": manifolds.SpecialOrthogonalGroup(3),
    "positive definite": manifolds.SymmetricPositiveDefinite(3),
    "unitary": manifolds.UnitaryGroup(2, k=2),
    "complex subspaces": manifolds.ComplexGrassmann(4, 2),
    "elliptope": manifolds.Elliptope(5, 3),
    "product": manifolds.Product(
        [manifolds.Sphere(3), pt.FixedRankTucker((4, 3), 2), manifolds.Euclidean(2)]
    ),
}
SEEDS = st.integers(0, 2**32)


def frame_and_step(name, rng):
    frame = frame_at(MANIFOLDS[name], random_point(MANIFOLDS[name], rng))
    return frame, frame.constrain(rng.standard_normal(frame.size))


def flat(value):
    return np.concatenate([np.ravel(array) for array in arrays_of(value)]).view(float)


@pytest.mark.parametrize("name", MANIFOLDS)
@given(SEEDS)
def test_coordinates_are_orthonormal_in_the_manifolds_metric(name, seed):
    frame, step = frame_and_step(name, np.random.default_rng(seed))
    vector = frame.to_velocities(step)
    assert MANIFOLDS[name].norm(frame.point, vector) == pytest.approx(np.linalg.norm(step))
    np.testing.assert_allclose(frame.from_velocities(vector), step, atol=1e-9)


@pytest.mark.parametrize("name", MANIFOLDS)
@given(SEEDS)
def test_the_gradient_of_a_linear_cost_is_its_slope_in_the_chart(name, seed):
    rng = np.random.default_rng(seed)
    frame, step = frame_and_step(name, rng)
    parts = arrays_of(frame.point)
    arrays = (rng.standard_normal(flat(x).size).view(x.dtype).reshape(x.shape) for x in parts)
    partials = regrouped(arrays, frame.point)
    slope = frame.from_partials(partials) @ step
    ahead, behind = (flat(frame.chart(t * step)[0]) @ flat(partials) for t in (1e-6, -1e-6))
    assert slope == pytest.approx(flat(frame.rates(step)) @ flat(partials))
    assert slope == pytest.approx((ahead - behind) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("name", MANIFOLDS)
def test_the_normal_projector_completes_the_constraint(name):
    frame, _ = frame_and_step(name, np.random.default_rng(0))
    matrix = 3 * np.array([frame.constrain(unit) for unit in np.eye(frame.size)])
    assert np.linalg.matrix_rank(matrix, 1e-8) == MANIFOLDS[name].dim
    np.testing.assert_allclose(completed(matrix, frame, 3.0), 3 * np.eye(frame.size), atol=1e-12)


def test_nothing_above_the_manifolds_asks_what_kind_a_frame_is():
    package, question = Path(pt.__file__).parent, re.compile(r"isinstance\([^)]*Frame\b")
    for layer in ("_solver", "_problems", "_optimizers", "_comparison"):
        for path in (package / layer).rglob("*.py"):
            assert not question.search(path.read_text(encoding="utf-8")), path


class Whole(tuple):
    """A tensor in the simplest format: the tuple of its slices."""

    def norm(self):
        return np.linalg.norm(self)

    def __rmul__(self, factor):
        return Whole(factor * np.array(self))


class WholeFrame(Frame):
    is_scalable = True

    def __init__(self, array):
        self.point, self.size = Whole(array), array.size

    @property
    def position(self):
        return np.ravel(self.point)

    def constrain(self, coordinates):
        return coordinates

    def from_velocities(self, vector):
        return np.ravel(vector)

    from_partials = from_velocities

    def to_velocities(self, coordinates):
        return list(coordinates.reshape(np.shape(self.point)))

    def moved(self, coordinates):
        return WholeFrame(np.add(self.point, self.rates(coordinates)))


class WholeTensors(TensorManifold):
    """Pymanopt's own methods are left out, as far as this package's optimizers can do without."""

    projection = random_point = random_tangent_vector = zero_vector = inner_product = None
    checked_parts = None

    def __init__(self, shape):
        self.shape, self.part_shapes = shape, [shape[1:]] * shape[0]
        self.rng = np.random.default_rng(0)
        super().__init__("Whole tensors", int(np.prod(shape)), point_layout=shape[0])

    def as_tensor(self, x, name=""):
        return np.reshape(x, self.shape)

    def as_point(self, x):
        return Whole(self.as_tensor(x))

    def frame_at(self, point):
        return WholeFrame(np.array(point))

    def random_tensor(self, rng):
        return Whole(rng.standard_normal(self.shape))

    def dist(self, point, tensor):
        return np.linalg.norm(np.array(point) - self.as_tensor(tensor))

    def norm(self, point, vector):
        return np.linalg.norm(vector)

    def euclidean_to_riemannian_gradient(self, point, gradient):
        return gradient


def test_a_new_manifold_of_tensors_runs_in_a_comparison_with_only_its_frame():
    manifold, truth = WholeTensors((2, 3)), np.arange(6.0).reshape(2, 3) / 6
    problem = pt.LeastSquaresProblem(manifold, lambda *x: anp.exp(anp.stack(x)) - np.exp(truth))
    run = pt.compare(problem, {"RGN": pt.RiemannianGaussNewton()}, truth=truth)["RGN"]
    assert run.result.converged and run.errors[-1] < 1e-12 < run.errors[0]
