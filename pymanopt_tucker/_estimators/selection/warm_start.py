"""Starting from an earlier fit, or from a tensor.

A start may have seen any observation, and folds that began there would predict too well. So a warm
start is a model that is fitted with no folds, and it reports no held-out error. It keeps the
earlier fit's choices where the data is much the same, and otherwise gives way to the usual search.
"""

from dataclasses import replace
from typing import NamedTuple

from ..._tensors.hosvd import truncate
from ..._tensors.ranks import feasible_rank
from ..._tensors.tucker import TuckerTensor
from ..result import Estimate
from ..rules import RULES
from ..solvers.spectrum import compact, trimmed
from .candidates import Model, Standing
from .models import decay_at_the_rank, decay_model, fixed_model
from .task import Task
from .training import Costs, Scaling


class Initial(NamedTuple):
    """A tensor of the data's shape, and the estimate that it is from, if there is one."""

    tensor: TuckerTensor
    earlier: Estimate | None = None


class WarmModel(NamedTuple):
    """A model of one setting, and the start in that model's units."""

    model: Model
    start: TuckerTensor


def warm_model(task: Task, initial: Initial) -> WarmModel | None:
    """Return the model that a start leads to, or `None` if the open options need a search.

    A bare tensor can settle them only by leading to an exact fit, which leaves nothing to choose.
    """
    earlier = _if_usable(task, initial.earlier)
    if earlier:
        model = _model_of(task, earlier)
    elif not task.open_options or _may_be_exact(task, initial.tensor):
        model = fixed_model(task, Scaling(task.scale or ()), task.highest_rank, task.ridge or 0.0)
    else:
        return None
    training = model.costs.whole
    start = training.standardization.standardized_tensor(initial.tensor)
    start = training.start_from(start, earlier.intercept if earlier else 0.0)
    if model.costs.smooth:
        return WarmModel(model, start)
    # An earlier fit may have been padded to a given rank. Its spare directions would fit noise.
    start = trimmed(compact(start), RULES.exact**0.5 * start.norm())
    start = truncate(start, feasible_rank(start.rank, task.highest_rank))
    (setting,) = model.path
    if setting.is_hard and task.open_options:
        setting = replace(setting, rank=start.rank)
    return WarmModel(replace(model, path=[setting]), start)


def confirms(standing: Standing, initial: Initial) -> bool:
    """Whether the warm fit shows that the start's choices suit this data too. If so, record that.

    They do if nothing was open. Otherwise the warm fit must either be exact, or leave about as
    much noise as the earlier fit did.
    """
    task, answer = standing.task, standing.answer
    assert answer is not None
    scales, earlier = answer.training.costs.scales, _if_usable(task, initial.earlier)
    deviance = float(scales.deviances(answer.fit.predictions).sum())
    if not task.open_options:
        standing.is_warm = True
    elif deviance <= RULES.exact * scales.null_deviances.sum():
        standing.is_warm = task.determines(answer.fit.tensor.rank, RULES.determined)
    elif earlier:
        dispersions = sorted([scales.dispersion(answer.fit.predictions), earlier.dispersion])
        standing.is_warm = dispersions[1] <= RULES.alike**2 * dispersions[0]
        standing.tuned_count = earlier.tuned_count if standing.is_warm else standing.tuned_count
    return standing.is_warm


def _if_usable(task: Task, earlier: Estimate | None) -> Estimate | None:
    """Return a fit that chose all that is open now, on about as much data, and agrees otherwise."""
    if earlier is None or not task.open_options:
        return None
    agrees = (
        set(task.open_options) <= set(earlier.tuned)
        and task.rank in (None, earlier.tensor.rank)
        and (task.ridge is None or (task.ridge == earlier.ridge and not earlier.decay))
        and task.scale in (None, earlier.units.modes)
        and task.smooth in (None, earlier.smooth_in_penalty)
        and set(earlier.smooth) <= set(task.places)
        and bool(earlier.decay or not earlier.centred)  # slice means have no tensor to start from
        and type(task.objective.loss) is type(earlier.loss)
    )
    counts = sorted([task.objective.count, earlier.tuned_count])
    if not agrees or counts[1] > RULES.alike * counts[0]:
        return None
    return earlier


def _model_of(task: Task, earlier: Estimate) -> Model:
    """Return the model of an earlier fit, with a path of its one setting."""
    has_intercept = bool(earlier.intercept) and task.may_have_intercept
    scaling = Scaling(earlier.units.modes, has_intercept, earlier.centred)
    if not earlier.decay:
        return fixed_model(task, scaling, task.highest_rank, earlier.ridge)
    if task.rank and not (has_intercept or earlier.smooth_in_penalty):
        return decay_at_the_rank(Costs(task, scaling), [earlier.decay])
    return decay_model(task, scaling, earlier.smooth_in_penalty, [earlier.decay], is_warm=True)


def _may_be_exact(task: Task, tensor: TuckerTensor) -> bool:
    is_plain = not task.ridge and not task.smooth and task.objective.loss.has_units
    rank = feasible_rank(tensor.rank, task.highest_rank)
    return is_plain and task.determines(rank, RULES.determined)
