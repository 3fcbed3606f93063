"""Forms as primitives of autograd. `backends.py` describes the functions of a backend.

There are two primitives: a form's values, and its gradient. Each has a rule for reverse mode and
one for forward mode, written in terms of the same two, so derivatives of any order exist.
"""

from collections.abc import Callable, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.builtins import tuple as traced_tuple
from autograd.extend import defjvp_argnums, defvjp_argnums, primitive
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval, isbox

from ..._support.inputs import float_array
from . import expansions
from .forms import NOT_DIFFERENTIABLE, Form, transposed

Parts = Sequence[Any]

concatenate, conj = anp.concatenate, anp.conj


def adopt(part: Any) -> Any:
    return part if isbox(part) else float_array(part, "A core or factor", allow_complex=True)


def as_numpy(part: Any) -> Any:
    if isbox(part):
        raise TypeError(NOT_DIFFERENTIABLE)
    return part


def are_equal(first: Any, second: Any) -> bool:
    return np.array_equal(getval(first), getval(second))


def defer_products_to(kind: type) -> None:
    """Let `number * x` reach `x.__rmul__` for an x of this kind, where autograd traces the number.

    NumPy, PyTorch and JAX hand over an operand that they do not know. Autograd passes every one to
    `np.multiply`, and has no hook to prevent that. Only products that would fail are changed.
    """
    multiply = ArrayBox.__mul__

    def multiply_or_defer(box: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, kind) else multiply(box, other)

    ArrayBox.__mul__ = multiply_or_defer


def is_eager() -> bool:
    return True


def evaluate(form: Form, parts: Parts) -> Any:
    return _values(form, *parts)


@primitive
def _values(form: Form, *parts: Any) -> Any:
    return form.values(parts)


@primitive
def _vjp(form: Form, cotangent: Any, *parts: Any) -> Any:
    return tuple(transposed(form.vjp, parts, cotangent))


def _jvp(form: Form, parts: Parts, velocities: Parts) -> Any:
    """By the form's own method, unless this derivative is itself being differentiated."""
    if any(map(isbox, (*parts, *velocities))):
        return expansions.jvp(lambda x: _values(form, *x), parts, velocities)
    return form.jvp(parts, velocities)


def _hessian(form: Form, parts: Parts, cotangent: Any, velocities: Parts) -> Parts:
    """By the form's own method, unless this derivative is itself being differentiated."""
    if any(map(isbox, (*parts, cotangent, *velocities))):
        return expansions.hessian(lambda x: _vjp(form, cotangent, *x), parts, velocities)
    return transposed(form.hessian, parts, cotangent, velocities)


# In the rules, `traced` holds the positions of the arguments that are being differentiated.


def _values_in_reverse(traced: Sequence[int], _: Any, arguments: Parts, __: Any) -> Callable:
    form, *parts = arguments

    def rule(cotangent: Any) -> Parts:
        partials = _vjp(form, cotangent, *parts)
        return [partials[position - 1] for position in traced]

    return rule


def _vjp_in_reverse(traced: Sequence[int], _: Any, arguments: Parts, __: Any) -> Callable:
    form, cotangent, *parts = arguments

    def rule(sequence: Any) -> Parts:
        velocities = [sequence[k] for k in range(len(parts))]
        change = _jvp(form, parts, velocities) if 1 in traced else None
        partials = _hessian(form, parts, cotangent, velocities) if max(traced) > 1 else []
        return [change if position == 1 else partials[position - 2] for position in traced]

    return rule


def _values_forward(traced: Sequence[int], rates: Parts, _: Any, arguments: Parts, __: Any) -> Any:
    form, *parts = arguments
    return _jvp(form, parts, _all_rates(traced, rates, arguments))


def _vjp_forward(traced: Sequence[int], rates: Parts, _: Any, arguments: Parts, __: Any) -> Any:
    form, cotangent, *parts = arguments
    change, *velocities = _all_rates(traced, rates, arguments)
    terms = zip(_vjp(form, change, *parts), _hessian(form, parts, cotangent, velocities))
    return traced_tuple([first + second for first, second in terms])


def _all_rates(traced: Sequence[int], rates: Parts, arguments: Parts) -> Parts:
    """The rate of change of each argument after the form."""
    known = dict(zip(traced, rates))
    return [known.get(k, np.zeros_like(getval(arguments[k]))) for k in range(1, len(arguments))]


defvjp_argnums(_values, _values_in_reverse)
defvjp_argnums(_vjp, _vjp_in_reverse)
defjvp_argnums(_values, _values_forward)
defjvp_argnums(_vjp, _vjp_forward)
