"""Forms as JAX functions. They compute in NumPy, which compiled code reaches by a callback."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.inputs import float_array
from .forms import NOT_DIFFERENTIABLE, Form

Parts = Sequence[Any]

concatenate = jnp.concatenate


def can_hold(part: Any) -> bool:
    """Whether JAX is in double precision. If not, its finished arrays are left to NumPy."""
    if not jax.config.jax_enable_x64 and _is_traced(part):
        raise TypeError(
            "JAX is set to single precision, in which a cost's changes are lost in rounding. Call "
            "jax.config.update('jax_enable_x64', True), as Pymanopt does when it is imported."
        )
    return bool(jax.config.jax_enable_x64)


def adopt(part: Any) -> Any:
    if isinstance(part, jax.Array) and not jnp.iscomplexobj(part):
        return part if part.dtype == np.float64 else part.astype(np.float64)
    return float_array(part, "A core or factor")


def as_numpy(part: Any) -> Any:
    if _is_traced(part):
        raise TypeError(NOT_DIFFERENTIABLE)
    return np.array(part)


def are_equal(first: Any, second: Any) -> bool:
    return _is_traced(first) or _is_traced(second) or np.array_equal(first, second)


def is_eager() -> bool:
    return not _is_traced(jnp.add(0, 0))  # jit stages even an operation on constants


def evaluate(form: Form, parts: Parts) -> Any:
    return _values_in_reverse(form, tuple(parts))


# JAX gives a function either a reverse or a forward rule. Its Hessians are forward over reverse,
# so the outer function has the first, and what that rule calls has the second.


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _values_in_reverse(form: Form, parts: Parts) -> Any:
    return _values(form, parts)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _values(form: Form, parts: Parts) -> Any:
    return _call(form.values, _like_values(form, parts), parts)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _vjp(form: Form, parts: Parts, cotangent: Any) -> Parts:
    return tuple(_call(form.vjp, _like(parts), parts, cotangent))


def _values_forward(form: Form, arguments: Parts, rates: Parts) -> tuple[Any, Any]:
    (parts,), (velocities,) = arguments, rates
    return _values(form, parts), _call(form.jvp, _like_values(form, parts), parts, velocities)


def _vjp_forward(form: Form, arguments: Parts, rates: Parts) -> tuple[Parts, Parts]:
    (parts, cotangent), (velocities, change) = arguments, rates
    partials = _vjp(form, parts, cotangent)
    weingarten = _call(form.hessian, _like(parts), parts, cotangent, velocities)
    return partials, tuple(map(jnp.add, _vjp(form, parts, change), weingarten))


_values_in_reverse.defvjp(
    lambda form, parts: (_values(form, parts), parts),
    lambda form, parts, cotangent: (_vjp(form, parts, cotangent),),
)
_values.defjvp(_values_forward)
_vjp.defjvp(_vjp_forward)


def _call(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    def on_host(*arguments: Any) -> Any:
        return function(*jax.tree.map(np.asarray, arguments))

    if any(map(_is_traced, jax.tree.leaves(arguments))):
        return jax.pure_callback(on_host, like, *arguments, vmap_method="sequential")
    return jax.device_put(on_host(*arguments))  # a callback would be compiled anew at each call


def _like(parts: Parts) -> list[Any]:
    return [jax.ShapeDtypeStruct(part.shape, np.float64) for part in parts]


def _like_values(form: Form, parts: Parts) -> Any:
    return jax.ShapeDtypeStruct(form.shape(parts), np.float64)


def _is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)
