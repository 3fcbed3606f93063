"""Forms as JAX functions. `backends.py` describes the functions of a backend.

They compute in NumPy: at once where JAX runs eagerly, and by a callback in compiled code.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..._support.arrays import Array
from ..._support.fields import field_of
from ..._support.inputs import float_array
from .forms import NOT_DIFFERENTIABLE, Form, transposed

Parts = Sequence[Any]
HostCall = Callable[..., list[Array]]

concatenate, conj = jnp.concatenate, jnp.conj


def can_hold(part: Any) -> bool:
    """Whether JAX is in double precision, as a cost needs.

    If it is not, a traced array is refused, and any other is left for NumPy to convert.
    """
    if not jax.config.jax_enable_x64 and _is_traced(part):
        raise TypeError(
            "JAX is set to single precision, in which a cost's changes are lost in rounding. Call "
            "jax.config.update('jax_enable_x64', True), as Pymanopt does when it is imported."
        )
    return bool(jax.config.jax_enable_x64)


def adopt(part: Any) -> Any:
    if isinstance(part, jax.Array):
        return part if part.dtype == field_of(part) else part.astype(field_of(part))
    return float_array(part, "A core or factor", allow_complex=True)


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
    return tuple(_call(partial(transposed, form.vjp), _like(parts), parts, cotangent))


def _values_forward(form: Form, arguments: Parts, rates: Parts) -> tuple[Any, Any]:
    (parts,), (velocities,) = arguments, rates
    return _values(form, parts), _call(form.jvp, _like_values(form, parts), parts, velocities)


def _vjp_forward(form: Form, arguments: Parts, rates: Parts) -> tuple[Parts, Parts]:
    (parts, cotangent), (velocities, change) = arguments, rates
    partials = _vjp(form, parts, cotangent)
    weingarten = _call(
        partial(transposed, form.hessian), _like(parts), parts, cotangent, velocities
    )
    return partials, tuple(map(jnp.add, _vjp(form, parts, change), weingarten))


_values_in_reverse.defvjp(
    lambda form, parts: (_values(form, parts), parts),
    lambda form, parts, cotangent: (_vjp(form, parts, cotangent),),
)
_values.defjvp(_values_forward)
_vjp.defjvp(_vjp_forward)


def _call(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """Call a NumPy function on JAX's arrays. `like` has the types and nesting of its result."""
    arrays, nesting = jax.tree.flatten(arguments)
    results, result_nesting = jax.tree.flatten(like)

    def on_host(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(nesting, map(np.asarray, arrays))))

    return jax.tree.unflatten(
        result_nesting, _host.bind(*arrays, call=on_host, like=tuple(results))
    )


# `jax.pure_callback` would do all that this primitive does. But outside `jax.jit` it is compiled
# anew at every call, which takes far longer than the work.
_host = Primitive("pymanopt_tucker")
_host.multiple_results = True


@_host.def_impl
def _run_now(*arrays: Any, call: HostCall, like: Parts) -> list[Any]:
    return jax.device_put(call(*arrays))


@_host.def_abstract_eval
def _describe(*arrays: Any, call: HostCall, like: Parts) -> list[Any]:
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in like]


def _run_compiled(*arrays: Any, call: HostCall, like: Parts) -> list[Any]:
    return jax.pure_callback(call, list(like), *arrays)


def _run_mapped(
    arrays: Parts, axes: Sequence[int | None], *, call: HostCall, like: Parts
) -> tuple[list[Any], list[int]]:
    """The rule for `jax.vmap`: one call, which loops on the host over each array's mapped axis."""
    count = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
    stacks = tuple(jax.ShapeDtypeStruct((count, *result.shape), result.dtype) for result in like)

    def for_each(*arrays: Any) -> list[Array]:
        pairs = list(zip(map(np.asarray, arrays), axes))
        results = [np.empty(stack.shape, stack.dtype) for stack in stacks]
        for at in range(count):
            items = (array if axis is None else array.take(at, axis) for array, axis in pairs)
            for result, value in zip(results, call(*items)):
                result[at] = value
        return results

    return _host.bind(*arrays, call=for_each, like=stacks), [0] * len(like)


mlir.register_lowering(_host, mlir.lower_fun(_run_compiled, multiple_results=True))
batching.primitive_batchers[_host] = _run_mapped


def _like(parts: Parts) -> list[Any]:
    return [jax.ShapeDtypeStruct(part.shape, field_of(part)) for part in parts]


def _like_values(form: Form, parts: Parts) -> Any:
    return jax.ShapeDtypeStruct(form.shape(parts), form.field(parts))


def _is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)
