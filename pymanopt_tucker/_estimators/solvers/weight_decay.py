"""Weight decay, the penalty that the estimators tune.

A ridge shrinks every direction alike. Weight decay shrinks weak directions far more than strong
ones, as suits real arrays, whose singular values fall smoothly. It is defined by a minimum over one
matrix Gₖ for each mode, and `WeightDecay.at` finds those by sweeps over the modes. The formulas are
in docs/mathematics.md.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..._designs.jacobian import BlockDiagonal
from ..._manifolds.frame import Frame
from ..._manifolds.tucker_frame import TuckerFrame
from ..._problems.penalties import LocalPenalty, Penalty
from ..._support.arrays import Array, Shape, norm
from ..._tensors.algebra import mode_product, unfold
from ..._tensors.tucker import TuckerTensor

POWER = 0.5  # a; a lower one shrinks weak directions more, and has more local minima
_COLD_SWEEPS = 5
_BALANCING_STEPS = 4


@dataclass(frozen=True)
class WeightDecay(Penalty):
    """½·λ·κ·s²·φ(X / s), which shrinks weak directions far more than strong ones.

        φ(X) = min over G_k ≻ 0 of ‖S ×_k G_k^(−1/2)‖² + Σ_k [tr(G_k^a) / a + δ·tr(G_k⁻¹)] − φ(0)

    With a = 1 and δ = 0 it is the least sum of squares of a core and factors that form X.

    Attributes:
        strength: λ.
        floor: δ, which keeps an inactive direction from vanishing.
        curvature: κ, the mean eigenvalue of the loss's Hessian.
        size: s, the norm that the tensor is expected to have.
    """

    floor: float
    curvature: float
    size: float

    def at(self, frame: Frame, previous: LocalPenalty | None = None) -> "LocalDecay":
        """Return the penalty at the frame's point, which is rotated to make each G_k diagonal.

        From the G_k of a nearby point one sweep is enough: the value is then an upper bound, and
        steps and sweeps both lower it.
        """
        assert isinstance(frame, TuckerFrame)
        core, factors = frame.point.core / self.size, list(frame.factors)
        variances = [np.ones(size) for size in core.shape]

        def diagonalize(mode: int, matrix: Array) -> Array:
            nonlocal core
            spectrum, rotation = np.linalg.eigh(matrix)
            core = mode_product(core, rotation.T[::-1].copy(), mode)
            factors[mode] = factors[mode] @ rotation[:, ::-1]
            return spectrum[::-1]

        if isinstance(previous, LocalDecay):
            for mode, (new, old) in enumerate(zip(frame.factors, previous.frame.factors)):
                variances[mode] = previous.variances[mode]
                if new is not old:
                    variances[mode] = diagonalize(mode, previous.covariance(mode, new))
        for _ in range(1 if isinstance(previous, LocalDecay) else _COLD_SWEEPS):
            for mode in range(core.ndim):
                gram = _weighted_gram(core, variances, mode)
                variances[mode] = self.variances_of(diagonalize(mode, gram))
            variances = self._balanced(float(np.vdot(core, core / _outer(variances))), variances)
        point = TuckerTensor(self.size * core, *factors)
        return LocalDecay(self, TuckerFrame(point, frame.truncation), variances)

    def variances_of(self, spectrum: Array, floors: Array | float = 1.0) -> Array:
        """Return the eigenvalues of the best G_k, from those of the weighted Gram matrix T_k.

        `floors` scales δ for each of them, which is how a smooth mode favours low frequencies.
        """
        return (spectrum.clip(0) + self.floor * floors) ** (1 / (1 + POWER))

    def _balanced(self, energy: float, variances: list[Array]) -> list[Array]:
        """Return the best multiple of each G_k, by Newton's method in their logarithms.

        Only the product of the multiples changes the `energy`, the first term of φ. Sweeps, which
        move one mode at a time, would therefore find their ratios slowly.
        """
        traces = np.array([np.sum(g**POWER) for g in variances])
        barriers = np.array([np.sum(self.floor / g) for g in variances])
        logs = np.zeros(len(variances))
        for _ in range(_BALANCING_STEPS):
            shared, up = energy * np.exp(-logs.sum()), traces * np.exp(POWER * logs)
            down = barriers * np.exp(-logs)
            logs -= np.linalg.solve(shared + np.diag(POWER * up + down), up - down - shared)
        return [g * np.exp(log) for g, log in zip(variances, logs)]


class LocalDecay(LocalPenalty):
    """Weight decay at one point, where G_k is the diagonal matrix of `variances[k]`, falling."""

    frame: TuckerFrame

    def __init__(self, decay: WeightDecay, frame: TuckerFrame, variances: list[Array]) -> None:
        super().__init__(decay.strength, frame)
        self.penalty, self.variances = decay, variances
        self._least = float(decay.variances_of(np.zeros(())))
        self._scale = decay.strength * decay.curvature

    @cached_property
    def _precisions(self) -> Array:
        return _outer([1 / g for g in self.variances])

    @cached_property
    def _energy(self) -> float:
        core = self.frame.point.core / self.penalty.size
        return float(np.vdot(core, core * self._precisions))

    @property
    def value(self) -> float:
        ratios, size = np.concatenate(self.variances) / self._least, self.penalty.size
        traces = self._least**POWER * np.sum((ratios**POWER - 1) / POWER + (1 / ratios - 1))
        return self._scale * size * size * (self._energy + float(traces)) / 2

    @cached_property
    def operator(self) -> BlockDiagonal:
        rows = [self.row_matrix(*parts) for parts in zip(self.frame.reduced, self.frame.triangles)]
        return BlockDiagonal(self.frame, 0.0, self._scale * self._precisions, rows)

    def row_matrix(self, mode: int, triangle: Array) -> Array:
        """Return W_k, the penalty's curvature in a row of the tangent block D_k.

        G_k is taken to turn with the factor. Held fixed, it would treat every new direction as
        inactive, and a subspace could hardly move.
        """
        gram = _weighted_gram(self.frame.orthonormal_cores[mode], self.variances, mode)
        spectrum, vectors = np.linalg.eigh(gram)
        root = vectors * np.sqrt(spectrum.clip(0))
        half = root.T @ triangle / self.penalty.size
        spectrum, vectors = np.linalg.eigh(half @ half.T)
        root = root @ vectors
        return self._scale * (root / self.penalty.variances_of(spectrum)) @ root.T

    @property
    def ridge(self) -> float:
        """The ridge that pulls as hard along X itself."""
        squares = (norm(self.frame.point.core) / self.penalty.size) ** 2
        return self._scale * (self._energy / squares if squares else float(self._precisions.max()))

    @property
    def active_rank(self) -> Shape:
        """The number of directions in each mode in which T_k exceeds the floor δ."""
        least = self.penalty.variances_of(np.array(self.penalty.floor))
        return tuple(int(np.sum(g > least)) for g in self.variances)

    def covariance(self, mode: int, factor: Array) -> Array:
        """Return G_k in the columns of another factor. Outside its own, G_k is at its floor."""
        overlap, excess = factor.T @ self.frame.factors[mode], self.variances[mode] - self._least
        return overlap * excess.clip(0) @ overlap.T + self._least * np.eye(len(overlap))


def decay_of(penalty: Penalty) -> float:
    """Return the strength of a penalty that is weight decay, and zero for any other."""
    return penalty.strength if isinstance(penalty, WeightDecay) else 0.0


def active_rank_under(penalty: LocalPenalty) -> Shape:
    """Return the rank of the penalty's point, less the directions that it has made inactive."""
    return penalty.active_rank if isinstance(penalty, LocalDecay) else penalty.frame.point.rank


def equivalent_ridge(penalty: LocalPenalty) -> float:
    """Return the ridge that pulls as hard as the penalty along the tensor itself."""
    return penalty.ridge if isinstance(penalty, LocalDecay) else penalty.strength


def _weighted_gram(core: Array, variances: list[Array], mode: int) -> Array:
    """The Gram matrix of an unfolding, with every other mode weighted by its G⁻¹."""
    weights = _outer([g**-0.5 for other, g in enumerate(variances) if other != mode])
    rows = unfold(core, mode) * weights.ravel()
    return rows @ rows.T


def _outer(vectors: list[Array]) -> Array:
    return reduce(np.multiply.outer, vectors)
