"""Weight decay against its definition, closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from planted import KINDS, expand, plant, random_tucker, relative_error

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.solvers.weight_decay import POWER, WeightDecay
from pymanopt_tucker._manifolds.tucker_frame import TuckerFrame
from pymanopt_tucker._problems.dispatch import model_of
from pymanopt_tucker._problems.objective import Objective

DECAY = WeightDecay(strength=0.3, floor=0.02, curvature=2.0, size=1.5)


def settled(point, decay=DECAY):
    local = decay.at(TuckerFrame(point))
    for _ in range(60):
        local = decay.at(local.frame, local)
    return local


def test_the_value_is_the_minimum_over_the_matrices():
    point = random_tucker((5, 4, 3), (2, 2, 2))

    def bound(logs, core):
        matrices = [scipy.linalg.expm(m + m.T) for m in logs.reshape(3, 2, 2)]
        inverses = list(map(np.linalg.inv, matrices))
        powers = sum(np.sum(np.linalg.eigvalsh(m) ** POWER) / POWER for m in matrices)
        barrier = DECAY.floor * sum(map(np.trace, inverses))
        return np.vdot(core, expand([core, *inverses])) + powers + barrier

    ours, of_zero = (
        scipy.optimize.minimize(bound, np.zeros(12), core).fun
        for core in (point.core / 1.5, 0 * point.core)
    )
    assert settled(point).value == pytest.approx(0.3 * 2 * 1.5**2 * (ours - of_zero) / 2, rel=1e-6)


@pytest.mark.parametrize("rank", [(3, 2, 2), (6, 2, 4), (6, 5, 4)], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_that_of_the_value_and_the_tensor_is_kept(seed, rank):
    point = random_tucker((6, 5, 4), rank, seed)
    local = settled(point)
    step = local.frame.constrain(np.random.default_rng(seed).standard_normal(local.frame.size))
    ahead, behind = (settled(local.frame.retract(t * step)).value for t in (1e-5, -1e-5))
    assert (ahead - behind) / 2e-5 == pytest.approx(local.gradient @ step, rel=1e-4, abs=1e-6)
    assert relative_error(local.frame.point, point) < 1e-12


def test_directions_that_hold_nothing_cost_nothing():
    point = random_tucker((6, 5, 4), (2, 2, 2))
    assert settled(pt.st_hosvd(point, 4)).value == pytest.approx(settled(point).value)


def test_for_a_matrix_of_rank_one_a_row_has_the_curvature_of_the_value():
    local = settled(random_tucker((6, 5), (1, 1)), replace(DECAY, floor=1e-12))
    step = local.frame.constrain(np.r_[0, np.arange(6.0), np.zeros(5)]) * 1e-4
    gain = settled(local.frame.retract(step), local.penalty).value - local.value
    assert gain == pytest.approx(step @ local.operator(step) / 2, rel=1e-3)


@pytest.mark.parametrize("rank", [(2, 3, 2), (5, 2, 3), (5, 4, 3)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_the_operator_and_the_matrix_agree_in_either_precision(kind, rank):
    case = plant(kind, (5, 4, 3), (2, 2, 2), count=100)
    objective = Objective.checked(case.design, case.observations, "squared", None)
    model = model_of(replace(objective, penalty=DECAY), TuckerFrame(random_tucker((5, 4, 3), rank)))
    step = model.frame.constrain(np.random.default_rng(0).standard_normal(model.frame.size))
    assert relative_error(model.apply(step), model.matrix() @ step) < 1e-12
    assert step @ model.preconditioner(0.1)(step) > 0
    if model.takes_single_precision:
        image = model.apply(step.astype(np.float32))
        assert image.dtype == np.float32 and relative_error(image, model.apply(step)) < 1e-5
