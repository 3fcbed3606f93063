"""Forms as PyTorch functions. `backends.py` describes the functions of a backend.

They compute in NumPy, on the CPU. The derivative of `_Values` is `_Vjp`, whose own derivative is
the form's Hessian. Only reverse mode is defined.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..._support.arrays import Array
from ..._support.containers import from_pytorch
from ..._support.inputs import float_array
from . import expansions
from .forms import Form

Parts = Sequence[Any]

concatenate, conj = torch.cat, torch.conj_physical


def adopt(part: Any) -> Any:
    if isinstance(part, torch.Tensor):
        return part.cdouble() if part.is_complex() else part.double()
    return torch.tensor(float_array(part, "A core or factor", allow_complex=True))


def as_numpy(part: Any) -> Any:
    return from_pytorch(part) if isinstance(part, torch.Tensor) else part


def are_equal(first: Any, second: Any) -> bool:
    return torch.equal(first, second)


def is_eager() -> bool:
    return True


def evaluate(form: Form, parts: Parts) -> Any:
    return _Values.apply(form, *parts)


class _Values(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, form: Form, *parts: Any) -> Any:
        context.form = form
        context.save_for_backward(*parts)
        return _tensor(form.values(_arrays(parts)), like=parts[0])

    @staticmethod
    def backward(context: Any, cotangent: Any) -> Parts:
        return None, *_Vjp.apply(context.form, cotangent, *context.saved_tensors)


class _Vjp(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, form: Form, cotangent: Any, *parts: Any) -> Parts:
        context.form = form
        context.save_for_backward(cotangent, *parts)
        return tuple(map(_tensor, form.vjp(_arrays(parts), as_numpy(cotangent)), parts))

    @staticmethod
    def backward(context: Any, *velocities: Any) -> Parts:
        form, (cotangent, *parts) = context.form, context.saved_tensors
        if torch.is_grad_enabled():  # this derivative is to be differentiated too
            change = expansions.jvp(lambda x: _Values.apply(form, *x), parts, velocities)
            partials = expansions.hessian(
                lambda x: _Vjp.apply(form, cotangent, *x), parts, velocities
            )
            return None, change, *partials
        point, rates = _arrays(parts), _arrays(velocities)
        partials = form.hessian(point, as_numpy(cotangent), rates)
        return None, _tensor(form.jvp(point, rates), cotangent), *map(_tensor, partials, parts)


def _arrays(tensors: Parts) -> list[Array]:
    return list(map(as_numpy, tensors))


def _tensor(array: Array, like: Any) -> Any:
    return torch.from_numpy(np.asarray(array)).to(like.device)
