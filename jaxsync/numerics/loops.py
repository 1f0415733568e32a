"""Loops of unknown length that run fast on a CPU and can be differentiated."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from .._checks import arrays_for, is_traced
from .._progress import report
from .._types import Array
from .functions import OLD_CPU_COMPILER

State = TypeVar("State")

# Primitives that XLA can emit inline. Anything else (scatter, sort, LAPACK, matrix products, large
# reductions) needs its runtime, and keeps a loop from becoming one kernel.
_LARGEST_INLINE_REDUCTION = 2048
_INLINE = frozenset(
    """abs add add_any and atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate
    cond reduce_prod shift_left shift_right_arithmetic unvmap_all
    convert_element_type copy cos cosh custom_jvp_call custom_vjp_call div dynamic_slice eq exp
    dynamic_update_slice custom_vmap_call remat2 complex conj imag real
    expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p logistic lt lt_to max
    min mul ne neg not one_minus_square optimization_barrier or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan select_n shift_right_logical
    sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
    unstack unvmap_any unvmap_max while xla_metadata_value xor""".split()  # noqa: SIM905
)


def _can_inline(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        reduced = equation.invars[0].aval.size if name.startswith("reduce_") else 0
        if name not in _INLINE or reduced > _LARGEST_INLINE_REDUCTION:
            return False
        if not all(map(_can_inline, jaxprs_in_params(equation.params))):
            return False
    return True


@jax.custom_jvp
def barrier(values: Any) -> Any:
    """`values`, computed once. XLA otherwise repeats cheap work in everything that uses it."""
    if not OLD_CPU_COMPILER:
        return lax.optimization_barrier(values)
    # That version drops barriers before it fuses, but cannot see through a loop that never runs.
    never = lax.optimization_barrier(jnp.array(False))
    blank = lambda carry: (False, jax.tree.map(jnp.zeros_like, carry[1]))  # noqa: E731
    return lax.while_loop(lambda carry: carry[0], blank, (never, values))[1]


barrier.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def one_kernel(function: Callable[[Any], Any], state: Any) -> Any:
    """`function(state)`, compiled as a single CPU kernel. Not for reverse-mode derivatives.

    XLA's CPU runtime launches each operation of a loop body separately, which costs several times
    the arithmetic when the arrays are small. Later versions merge such loops by themselves, but
    jax 0.10 merges only the tiniest, so there we set the attribute that marks them. Other back
    ends ignore it.
    """
    if not OLD_CPU_COMPILER:
        return function(state)
    closed, shape = jax.make_jaxpr(function, return_shape=True)(state)

    def call(*inputs: Any) -> list[Any]:
        count = len(closed.consts)
        return jax.core.eval_jaxpr(closed.jaxpr, inputs[:count], *inputs[count:])

    inputs = [jnp.asarray(x) for x in (*closed.consts, *jax.tree.leaves(state))]
    outputs = _marked(call, *inputs) if _can_inline(closed.jaxpr) else call(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)


def _marked(call: Callable[..., list[Any]], *inputs: Any) -> list[Any]:
    @jax.custom_batching.custom_vmap
    def kernel(*inputs: Any) -> list[Any]:
        # XLA aborts on such a kernel if it has optimised a parameter away. So constants are hidden
        # from it, each parameter is also returned, and the barriers keep JAX from pruning that.
        inputs = lax.optimization_barrier(inputs)
        both = jax.jit(lambda *inputs: lax.optimization_barrier((call(*inputs), inputs)))(*inputs)
        both = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(both)[0]

    @kernel.def_vmap
    def _(size: int, batched: list[bool], *inputs: Any) -> tuple[list[Any], list[bool]]:
        # `vmap` changes both the sizes and the operations, so the decision is made afresh.
        varies: list[bool] = []
        probe = jax.custom_batching.custom_vmap(lambda *outputs: outputs)

        @probe.def_vmap
        def note(_: int, flags: list[bool], *outputs: Any) -> Any:
            varies[:] = flags
            return outputs, tuple(flags)

        mapped = jax.vmap(lambda *x: probe(*call(*x)), [0 if b else None for b in batched])

        def run(inputs: Any) -> list[Any]:
            """What the whole batch shares stays shared, or all that follows would be repeated."""
            outputs = mapped(*inputs)
            varies.extend([False] * (len(outputs) - len(varies)))
            return [x if own else x[0] for x, own in zip(outputs, varies, strict=True)]

        return one_kernel(run, list(inputs)), varies

    return kernel(*inputs)


def _floats(tree: Any) -> Any:
    return eqx.filter(tree, eqx.is_inexact_array)


def in_kernels(function: Callable[[State], Any], state: State) -> Any:
    """`one_kernel` for reverse mode. The backward pass is another kernel, which runs `function`
    again and so stores nothing. `function` must not close over what is differentiated."""
    arrays, static = eqx.partition(state, eqx.is_array)

    def call(arrays: Any) -> Any:
        return function(eqx.combine(arrays, static))

    def backward(arrays: Any, cotangent: Any) -> tuple[Any]:
        floats, rest = eqx.partition(arrays, eqx.is_inexact_array)

        def pull(inputs: Any) -> Any:
            _, transposed = jax.vjp(lambda x: _floats(call(eqx.combine(x, rest))), inputs[0])
            return transposed(inputs[1])

        return one_kernel(pull, (floats, _floats(cotangent)))

    wrapped = jax.custom_vjp(lambda arrays: one_kernel(call, arrays))
    wrapped.defvjp(lambda arrays: (wrapped(arrays), arrays), backward)
    return wrapped(arrays)


def persist(
    condition: Callable[[State], Any], body: Callable[[State], State], state: State
) -> State:
    """A while loop over compiled calls. Unless traced, it runs in Python and hears Ctrl-C."""
    while not is_traced(going := condition(state)):
        if not going:
            return state
        report()
        state = body(state)
    return lax.while_loop(condition, body, state)


def loop(
    condition: Callable[[State], Any],
    body: Callable[[State], State],
    state: State,
    *,
    reverse: bool = False,
) -> State:
    """A while loop. With `reverse`, it keeps checkpoints so that `jax.grad` can pass through."""
    if reverse:
        return eqxi.while_loop(condition, body, state, kind="checkpointed", checkpoints=64)
    return lax.while_loop(condition, body, state)


def repeat(
    count: Any, body: Callable[[Any, State], State], state: State, *, reverse: bool = False
) -> State:
    """`state = body(i, state)` for i below `count`, which may be traced."""
    return loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + 1, body(carry[0], carry[1])),
        (jnp.zeros((), int), state),
        reverse=reverse,
    )[1]


def _entries(array: Array) -> Iterator[Array]:
    """Row by row. Each is taken from its column, which lets XLA undo the stacking of columns."""
    if array.ndim != 2:
        return (array[i] for i in np.ndindex(array.shape))
    columns = [array[:, j] for j in range(array.shape[1])]
    return (column[i] for i in range(len(array)) for column in columns)


def across(function: Callable[[Array, Array], Any], times: Array, states: Array) -> Any:
    """`function(t, x)` along the last axis, which is also that of the results. Small arrays are
    taken apart, so that XLA vectorises along that axis and transposes nothing."""
    if len(states) > 8:
        return jax.vmap(function, -1, -1)(times, states)

    def entries(t: Array, x: list[Array]) -> Any:
        results = function(t, jnp.stack(x))
        shapes[:] = map(np.shape, results)
        return [list(_entries(jnp.asarray(result))) for result in results]

    shapes: list[tuple[int, ...]] = []
    found = jax.vmap(entries)(times, list(states))
    return tuple(
        jnp.stack(each).reshape(*shape, -1) for each, shape in zip(found, shapes, strict=True)
    )


def select(condition: Any, if_true: State, if_false: State) -> State:
    """One of two trees of the same structure."""
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def joined(trees: Sequence[State]) -> State:
    """Trees of the same structure, end to end."""
    xp = arrays_for(trees)
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *trees)


def with_gradient(
    compute: Callable[[Any], tuple[Any, Any]],
    jacobian: Callable[[Any, Any], Any],
    inputs: Any,
) -> tuple[Any, Any]:
    """`compute(inputs)`, a pair `(value, extra)`, with the derivative of `value` supplied.

    An adaptive method spends most of its effort finding a discretisation, which has no useful
    derivative. `jacobian(moving, (rest, extra))` is called only under differentiation, with the
    inputs split into those that are perturbed and the rest, and returns a tree like `moving`.
    The rule is linear in the tangents, so it serves forward and reverse mode alike.
    """
    call = eqx.filter_custom_jvp(compute)

    @call.def_jvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        value, extra = call(primals[0])
        perturbed = jax.tree.map(eqx.is_inexact_array, tangents[0], is_leaf=lambda t: t is None)
        moving, rest = eqx.partition(primals[0], perturbed, is_leaf=lambda p: p is None)
        slopes = jacobian(moving, (rest, lax.stop_gradient(extra)))
        steps = [t for t in jax.tree.leaves(tangents[0]) if eqx.is_inexact_array(t)]
        change = jnp.zeros_like(value)
        for slope, step in zip(jax.tree.leaves(slopes), steps, strict=True):
            change += jnp.tensordot(slope, step, step.ndim).real
        # A failed value must not pass for a flat one.
        change *= jnp.where(jnp.isnan(value), jnp.nan, 1)
        return (value, extra), (change, jax.tree.map(lambda _: None, extra))

    return call(inputs)


def through(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The `jacobian` for `with_gradient` that differentiates `function(inputs, extra)`."""
    return jax.jacrev(lambda moving, fixed: function(eqx.combine(moving, fixed[0]), fixed[1]))
