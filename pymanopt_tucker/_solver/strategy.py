"""Which method takes the next step. It follows from counts alone, so runs repeat bit for bit."""

from collections.abc import Iterator

from .._support.arrays import Array, norm
from .lbfgs import Memory
from .methods import Proposal, Proposer, TrustRegion
from .model import LocalModel
from .spikes import spike
from .stopping import Stop

_SLOW_DECREASE = 0.05  # of the cost, in one step
_SLOW_CONTRACTION = 0.3  # of the gradient's norm, in one step
_LOOSEST_NEWTON = 0.3  # relative residual
_SHALLOW = 8  # inner iterations, up to which the preconditioner alone is a good inverse


class Strategy:
    """Gauss-Newton while it is fast, and what pays better once a large residual makes it linear.

    What the operator then lacks is the manifold's curvature. Where inner solves are shallow or
    direct, memory of further steps supplies it. Where they are deep, they may as well include it.
    """

    def __init__(self, gauss_newton: Proposer, first: LocalModel) -> None:
        self._gauss_newton, self._is_slow = gauss_newton, False
        self._memory, self._first_share = Memory(), first.seen_share
        self._region: TrustRegion | None = None

    def verdict(self, model: LocalModel) -> Stop | None:
        return spike(model, self._first_share) if self._is_slow else None

    def proposals(self, model: LocalModel) -> Iterator[Proposal]:
        plain = self._gauss_newton
        if self._is_slow and self._region:
            yield from self._region.proposals(model, min(plain.tolerance(model), _LOOSEST_NEWTON))
        yield from plain.proposals(
            model, self._memory if self._is_slow and not self._region else None
        )

    def learn(self, model: LocalModel, step: Array, trial: LocalModel) -> None:
        self._gauss_newton.learn(model, step, trial)
        is_linear = self._is_slow or trial.gradient_norm > _SLOW_CONTRACTION * model.gradient_norm
        self._is_slow = is_linear and model.cost - trial.cost < _SLOW_DECREASE * model.excess
        if self._is_slow and self._gauss_newton.iterations > _SHALLOW and model.has_weingarten:
            self._region = self._region or TrustRegion(2 * norm(step))
