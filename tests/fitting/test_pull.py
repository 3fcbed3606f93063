"""The penalty that pulls a fit towards another tensor, against dense algebra."""

import numpy as np
import pytest
from planted import KINDS, expand, plant, random_tucker, relative_error

import pymanopt_tucker as pt
from pymanopt_tucker._fitting.descent import Descent, Pull, model_at
from pymanopt_tucker._problems.objective import Objective


@pytest.mark.parametrize("kind", KINDS)
def test_at_full_rank_it_solves_the_normal_equations(kind):
    shape, ridge, strength = (4, 3, 2), 0.3, 2.0
    case = plant(kind, shape, (2, 2, 2), count=60, noise=0.3)
    objective = Objective.checked(
        case.design, case.observations, "squared", np.ones_like(case.observations)
    )
    target = random_tucker(shape, (1, 1, 1))
    start = pt.FixedRankTucker(shape, shape, rng=0).random_point()
    model = Descent(model_at(objective, start, ridge, Pull(target, strength))).roughly(20, 0)

    matrix, observed = case.matrix, case.observations.ravel()
    expected = np.linalg.solve(
        matrix.T @ matrix + (ridge + strength) * np.eye(matrix.shape[1]),
        matrix.T @ observed + strength * expand(target).ravel(),
    )
    assert relative_error(model.frame.point, expected.reshape(shape)) < 1e-6
