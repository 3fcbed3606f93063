"""How much work the solver on a full array spends on each setting.

It is the same for all data, but for an array that is almost too large to be held. There the usual
effort would mean a wait of minutes. If its entries are ample, less is enough.
"""

from math import ceil

from ..rules import RULES
from ..solvers.base import Solver
from ..solvers.full_array import FullArraySolver
from ..solvers.profile import ProfiledObjective
from .training import Costs


def economical_solver(costs: Costs, objective: ProfiledObjective) -> Solver:
    """Return the solver of weight decay for one of some costs: a fold's, or that on all the data.

    A hasty solver takes fewer steps, and fewer iterations in each. The iterations that are needed
    grow as the root of the condition number, which is at most the number of entries for each
    observation. A fold takes that many, within bounds. The answer takes twice as many, because the
    holes converge last.
    """
    if not costs.task.is_hasty:
        return FullArraySolver(objective, costs.scales, costs.smooth)
    usual = RULES.inner_iterations
    iterations = max(round(objective.operator.gain**-0.5), ceil(usual / RULES.effort))
    if objective is costs.whole.objective:
        iterations *= 2
    iterations = min(iterations, usual)
    return FullArraySolver(objective, costs.scales, costs.smooth, iterations, haste=RULES.effort)
