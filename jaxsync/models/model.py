"""What one node does: `Flow` and `Map`."""

import copy
import inspect
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._checks import brief, is_traced, number, numbers, one_of
from .._types import Array, Frozen
from ..numerics.functions import traceable
from ..numerics.matrices import matmul

# Words that mean one thing throughout jaxsync. A user's argument of such a name gets a prefix.
_RESERVED = frozenset({"sigma", "omega", "activity", "alpha", "gamma"})


def _leaf(value: Any) -> Any:
    """Floats become arrays, so that a new value needs no new compilation."""
    if isinstance(value, float) or eqx.is_inexact_array(value):
        return numbers("args", value, allow_complex=True)
    if not (eqx.is_array(value) or isinstance(value, Hashable)):
        raise TypeError(
            f"JAX cannot look inside the {type(value).__name__} in args. "
            "Use a dict, a NamedTuple or an equinox.Module."
        )
    return value


def _takes_args(h: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(h).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters) == 2


class Model(Frozen):
    """The part that flows and maps share. Inside jaxsync a state is always a vector."""

    f: Callable[..., Any]
    h: Any
    x0: Array
    args: Any
    _h_takes_args: bool = eqx.field(static=True)

    discrete: ClassVar[bool]

    def __init__(self, f: Callable[..., Any], h: Any, x0: Any, args: Any = None) -> None:
        self.x0 = numbers("x0", x0)
        if self.x0.ndim > 1 or self.x0.size == 0:
            raise ValueError(
                f"x0 must be one node's state, a vector, but has shape {self.x0.shape}."
            )
        self.args = args = jax.tree.map(_leaf, args)
        shape, d = self.x0.shape, self.x0.size
        state = jnp.zeros(shape)
        time = jnp.zeros((), int if self.discrete else float)
        self.f = traceable("f(t, x, args)", f, (time, state), (args,), shape)
        self._h_takes_args = callable(h) and _takes_args(h)
        if callable(h):
            self.h = traceable("h(x)", h, (state,), (args,) * self._h_takes_args, shape)
            return
        matrix = numbers("h", h)
        if matrix.shape != (d, d) and not (d == 1 and matrix.size == 1):
            raise ValueError(
                f"h must be a {d}×{d} matrix, to match x0, or a function h(x), "
                f"but has shape {matrix.shape}."
            )
        self.h = matrix.reshape(d, d)

    @property
    def dimension(self) -> int:
        """The number of variables in one node."""
        return self.x0.size

    def parameters(self) -> dict[str, Any]:
        """The single numbers in `args`, by the names that `sweep` and `replace` take."""
        leaves = jax.tree.leaves(self.args)
        return {name: leaves[index] for name, index in self._places().items()}

    def replace(self, **parameters: Any) -> Self:
        """A copy with some parameters changed."""
        places = self._places()
        leaves, structure = jax.tree.flatten(self.args)
        for name, value in parameters.items():
            leaves[places[one_of("parameter", name, places)]] = number(name, value)
        changed = copy.copy(self)
        object.__setattr__(changed, "args", jax.tree.unflatten(structure, leaves))
        return changed

    def __repr__(self) -> str:
        shown = (f"{name}={brief(np.asarray(v).item())}" for name, v in self.parameters().items())
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        custom = [f"dimension={self.dimension}"] if type(self) in (Flow, Map) else []
        return f"{type(self).__name__}({', '.join([*custom, *shown])})"

    def _places(self) -> dict[str, int]:
        places = {}
        for index, (path, leaf) in enumerate(jax.tree.flatten_with_path(self.args)[0]):
            if eqx.is_array_like(leaf) and np.ndim(leaf) == 0 and not isinstance(leaf, bool):
                name = jax.tree_util.keystr(path, simple=True, separator="_")
                if not name.isidentifier() or name in _RESERVED:
                    name = f"args_{name}".rstrip("_")
                places[name] = index
        return places

    def initial_state(self) -> Float[Array, " d"]:
        """`x0`, as a vector."""
        return self.x0.reshape(-1)

    def dynamics(self, t: Any, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """f(t, x), with the model's own `args`."""
        time = jnp.asarray(t).astype(int if self.discrete else float)
        value = self.f(time, x.reshape(self.x0.shape), self.args)
        return jnp.asarray(value, x.dtype).reshape(-1)

    def signal(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """h(x), which the node sends to its neighbours."""
        if not callable(self.h):
            return matmul(jnp.asarray(self.h), x[:, None])[:, 0]
        value = self.h(x.reshape(self.x0.shape), *(self.args,) * self._h_takes_args)
        return jnp.asarray(value, x.dtype).reshape(-1)

    def jacobians(self, t: Any, x: Array) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
        """Df and Dh."""
        coupling = jax.jacfwd(self.signal)(x) if callable(self.h) else self.h
        return jax.jacfwd(self.dynamics, 1)(t, x), coupling

    def constant_jacobians(self) -> tuple[Array, Array] | None:
        """Df and Dh, from a model that knows them to be constant in a suitable frame."""
        return None

    def coupling_ratio(self) -> Array | None:
        """The constant c, from a 1-D map that knows that h = c·f."""
        return None


class Flow(Model):
    """A node in continuous time: xᵢ′ = f(t, xᵢ, args) − σ Σⱼ Lᵢⱼ(t) h(xⱼ).

    Args:
        f: the vector field, written with `jax.numpy`. Its Jacobian comes from autodiff.
        h: a d×d matrix, or a function `h(x)` or `h(x, args)`.
        x0: a state in the basin of the attractor on which the nodes should synchronize.
        args: any tree of parameters. Its single numbers can be swept by name.

    >>> def pendulum(t, x, args):
    ...     return jnp.array([x[1], -jnp.sin(x[0]) - args["drag"] * x[1]])
    >>> js.Flow(pendulum, h=jnp.eye(2), x0=[1.0, 0.0], args={"drag": 0.5})
    Flow(dimension=2, drag=0.5)
    """

    discrete: ClassVar[bool] = False

    def __init__(self, f: Callable[..., Any], h: Any, x0: Any, args: Any = None) -> None:
        super().__init__(f, h, x0, args)


class Map(Model):
    """A node in discrete time: xᵢ[t+1] = f(t, xᵢ, args) − σ Σⱼ Lᵢⱼ[t] h(xⱼ).

    The arguments are those of `Flow`, and `t` is an integer.
    """

    discrete: ClassVar[bool] = True

    def __init__(self, f: Callable[..., Any], h: Any, x0: Any, args: Any = None) -> None:
        super().__init__(f, h, x0, args)


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        hint = f" Call it: {model.__name__}()." if inspect.isclass(model) else ""
        raise TypeError(
            "model must be a jaxsync.Flow, a jaxsync.Map or an entry of jaxsync.models, "
            f"but got {brief(model)}.{hint}"
        )
