"""Pickling an estimate whose loss may be a lambda, which the module `pickle` cannot take.

An object cannot tell which pickler asks for its state. So such a loss is turned into bytes here,
by cloudpickle, and those go through any pickler. Without cloudpickle the loss is left out, since a
fit needs it only for new slices.
"""

import pickle
from contextlib import suppress
from dataclasses import replace
from importlib import import_module

from ..._support.notices import warn
from ..result import Estimate

_REFUSALS = (pickle.PicklingError, AttributeError, TypeError)


def without_lambda(estimate: Estimate) -> tuple[Estimate, bytes | None]:
    """Return an estimate that any pickler takes, and the bytes of its loss if that was removed."""
    with suppress(*_REFUSALS):
        pickle.dumps(estimate.loss)
        return estimate, None
    rest = replace(estimate, loss=None)
    with suppress(ImportError, *_REFUSALS):
        return rest, import_module("cloudpickle").dumps(estimate.loss)
    warn(
        "This fit's loss cannot be pickled, so the copy predicts and fills, but cannot extend. "
        "Define the function at the top of a module, or install cloudpickle."
    )
    return rest, None


def with_lambda(estimate: Estimate, loss: bytes | None) -> Estimate:
    """Invert `without_lambda`. A loss whose modules are not here is left out, with a warning."""
    try:
        return estimate if loss is None else replace(estimate, loss=pickle.loads(loss))
    except ImportError as error:
        warn(f"This fit's loss could not be restored ({error}), so the fit cannot extend.")
        return estimate
