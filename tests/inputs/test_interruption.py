"""Ctrl-C at any moment of a fit."""

import pytest
from planted import plant

import pymanopt_tucker as pt

CASE = plant("operator", (5, 4, 3), (2, 2, 2), count=10_000, noise=0.1)


class Interrupted(pt.Design):
    """Ctrl-C arrives during one chosen call."""

    def __init__(self, at=None):
        super().__init__(CASE.truth.shape, len(CASE.data))
        self.calls, self.at = 0, at

    def forward(self, tensor):
        self.calls += 1
        if self.calls == self.at:
            raise KeyboardInterrupt
        return CASE.data @ tensor.ravel()

    def adjoint(self, values):
        return (values @ CASE.data).reshape(self.shape)


def test_an_interrupted_fit_returns_its_best_and_an_optimizer_goes_on_from_it():
    whole = Interrupted()
    pt.fit(whole, CASE.observations, 2, rng=0)
    errors = []
    for share in (0.05, 0.5, 0.999):
        with pytest.warns(UserWarning, match="Interrupted"):
            fit = pt.fit(Interrupted(int(share * whole.calls)), CASE.observations, 2, rng=0)
        assert not fit.converged
        assert fit.rank == (2, 2, 2)
        errors.append(CASE.error(fit.tensor))
        result = pt.RiemannianGaussNewton(verbosity=0).run(CASE.problem(), fit.tensor)
        assert result.converged
        assert CASE.error(result.point) < 0.1
    assert errors[-1] < 0.1 < errors[0] <= 1
