"""What one node does: `Flow` and `Map`."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._checks import arrays_for, brief, is_traced, number, numbers, one_of, whole
from .._types import Array, Frozen
from ..numerics import programs
from ..numerics.angles import Angles, mask, wrapped
from ..numerics.matrices import jacobian, matmul
from ..numerics.recording import afresh, recorded
from . import traits
from .coupling import TWO_STATES, Pairwise, as_matrix, check_one_state, frozen_gate, required
from .imaginary import complex_variables, real_matrix

# Words that mean one thing throughout jaxsync. A user's argument of such a name gets a prefix.
_RESERVED = frozenset({"sigma", "omega", "activity", "alpha", "gamma"})


def _leaf(value: Any) -> Any:
    """Floats become arrays, so that a new value needs no new compilation."""
    if isinstance(value, float) or eqx.is_inexact_array(value):
        return numbers("args", value, allow_complex=True)
    if isinstance(value, np.ndarray):
        return value.copy()
    if not (eqx.is_array(value) or isinstance(value, Hashable)):
        raise TypeError(
            f"JAX cannot look inside the {type(value).__name__} in args. "
            "Use a dict, a NamedTuple or an equinox.Module."
        )
    return value


def _checked_angles(angles: Any, count: int) -> Angles:
    places = [whole("an entry of angles", i, at_most=count - 1) for i in np.ravel(angles)]
    if np.asarray(angles).dtype == bool:
        raise ValueError("angles must list the places of the variables, as in [0], not be a mask.")
    return tuple(sorted(set(places)))


class Model(Frozen):
    """The part that flows and maps share.

    Inside jaxsync a state is always a real vector: the variables, and then the `imaginary` parts of
    those that are complex. They are multiples of a `scale` if the model has been `rescaled`.
    """

    f: Callable[..., Any]
    h: Any
    x0: Array
    args: Any
    scale: Any
    drive: Any
    gate: Any
    angles: Angles = eqx.field(static=True)
    imaginary: tuple[int, ...] = eqx.field(static=True)
    _h_takes_args: bool = eqx.field(static=True)
    reserved: frozenset[str] = eqx.field(static=True)

    discrete: ClassVar[bool]

    def __init__(
        self, f: Callable[..., Any], h: Any, x0: Any, args: Any = None, *, angles: Any = ()
    ) -> None:
        self.x0 = numbers("x0", x0, allow_complex=True)
        self.scale = self.drive = self.gate = None
        self.reserved = _RESERVED
        if self.x0.ndim > 1 or self.x0.size == 0:
            raise ValueError(
                f"x0 must be one node's state, a vector, but has shape {self.x0.shape}."
            )
        self.angles = _checked_angles(() if angles is None else angles, self.x0.size)
        self.args = args = jax.tree.map(_leaf, args)
        shape, d, pairs = self.x0.shape, self.x0.size, isinstance(h, Pairwise)
        state, time = np.zeros(shape, self.x0.dtype), np.zeros((), int if self.discrete else float)
        h = h.function if pairs else h
        self._h_takes_args = callable(h) and len(required(h)) == 2 + pairs
        homes = (getattr(g, "__module__", None) or "" for g in (f, h) if callable(g))
        ours = all(home.startswith("jaxsync.models") for home in homes)
        with contextlib.nullcontext() if ours else afresh():
            self.f = recorded("f(t, x, args)", f, (time, state), (args,), shape)
            extras = (args,) * self._h_takes_args
            if pairs:
                h = Pairwise(recorded("g(own, other)", h, (state, state), extras, shape))
            elif callable(h):
                check_one_state(h)
                hint = f" {TWO_STATES}" * (len(required(h)) > 1)
                h = recorded("h(x)", h, (state,), extras, shape, hint)
            else:
                h = as_matrix(h, d, state.dtype.kind == "c")
        self.imaginary = complex_variables(self.f, h, args, extras, x0, time)
        self.h = h if callable(h) else real_matrix(h, self.imaginary)
        if both := set(self.angles) & set(self.imaginary):
            raise ValueError(f"Variable {min(both)} is complex, so it cannot be in angles.")

    @property
    def dimension(self) -> int:
        """The number of real variables in one node. A complex one counts twice."""
        return self.x0.size + len(self.imaginary)

    @property
    def is_pairwise(self) -> bool:
        return isinstance(self.h, Pairwise)

    def parameters(self, *, arrays: bool = False) -> dict[str, Any]:
        """The single numbers in `args`, by the names that `sweep` and `replace` take. `replace`
        also takes the `arrays`."""
        leaves = jax.tree.leaves(self.args)
        return {name: leaves[index] for name, index in self._places(arrays).items()}

    def replace(self, **parameters: Any) -> Self:
        """A copy with some parameters changed."""
        places = self._places(True)
        leaves, structure = jax.tree.flatten(self.args)
        for name, value in parameters.items():
            place = places[one_of("parameter", name, places)]
            shape = np.shape(leaves[place])
            leaves[place] = numbers(name, value) if shape else number(name, value)
            if leaves[place].shape != shape:
                raise ValueError(f"{name} must have shape {shape}, but has {np.shape(value)}.")
        return self._with(args=jax.tree.unflatten(structure, leaves))

    def reserving(self, names: Iterable[str]) -> Self:
        """The same node, whose parameters of these names get the prefix args_."""
        return self._with(reserved=self.reserved | set(names))

    def rescaled(self, scale: np.ndarray) -> Self:
        """The same node with its variables in other units, which changes no exponent."""
        if self.angles:
            scale = np.where(mask(self.angles, len(scale)), 1.0, scale / scale[self.angles[0]])
        h = self.h if callable(self.h) else self.h * scale / scale[:, None]
        return self._with(h=h, scale=scale)

    def driven(self, drive: Callable[[Array], Array]) -> Self:
        """The node as it moves in synchrony, when its total input times σ is `drive(t)`, a tree."""
        return self._with(drive=drive)

    def gated(self, gate: Callable[[Any], Any]) -> "Model":
        """The node on a network whose weights are multiplied by a function of the mean state. It is
        a plain one, since what a subclass declares about its Jacobians no longer holds."""
        frozen = frozen_gate(gate, np.zeros(self.x0.shape, self.x0.dtype))
        return self._with(Map if self.discrete else Flow, gate=frozen)

    def _with(self, kind: Any = None, **fields: Any) -> Self:
        changed = object.__new__(kind or type(self))  # equinox would keep a copy alive for good
        changed.__dict__.update(self.__dict__ | fields)
        return changed

    def packed(self, given: Any) -> Any:
        """From the user's variables, on the last axis, to ours."""
        if jnp.iscomplexobj(given) or self.imaginary:
            parts = given.real, given.imag[..., np.array(self.imaginary, int)]
            given = arrays_for(given).concatenate(parts, -1)
        return given if self.scale is None else given / self.scale

    def unpacked(self, x: Any) -> Any:
        """The reverse of `packed`."""
        x, d = x if self.scale is None else x * self.scale, self.x0.size
        if not jnp.iscomplexobj(self.x0):
            return x
        places, xp = {k: d + i for i, k in enumerate(self.imaginary)}, arrays_for(x)
        rest = [x[..., places[k]] if k in places else xp.zeros(x.shape[:-1]) for k in range(d)]
        return x[..., :d] + 1j * (x[..., d:] if len(places) == d else xp.stack(rest, -1))

    def _applied(self, function: Callable[..., Any], *states: Array) -> Array:
        given = [self.unpacked(x).reshape(self.x0.shape) for x in states]
        return self.packed(jnp.asarray(function(*given), given[0].dtype).reshape(-1))

    def __repr__(self) -> str:
        shown = (f"{name}={brief(np.asarray(v).item())}" for name, v in self.parameters().items())
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        custom = [f"dimension={self.dimension}"] if type(self) in (Flow, Map) else []
        return f"{type(self).__name__}({', '.join([*custom, *shown])})"

    def _places(self, arrays: bool) -> dict[str, int]:
        places = {}
        for index, (path, leaf) in enumerate(jax.tree.flatten_with_path(self.args)[0]):
            if eqx.is_array_like(leaf) and (arrays or not np.ndim(leaf)) and type(leaf) is not bool:
                name = jax.tree_util.keystr(path, simple=True, separator="_")
                if not name.isidentifier() or name in self.reserved:
                    name = f"args_{name}".rstrip("_")
                places[name] = index
        return places

    def initial_state(self) -> Float[Array, " d"]:
        """`x0`, as a state."""
        return self.packed(self.x0.reshape(-1))

    def dynamics(self, t: Any, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """f(t, x), with the model's own `args`."""
        time = jnp.asarray(t).astype(int if self.discrete else float)
        own = self._applied(lambda x: self.f(time, x, self.args), x)
        return own if self.drive is None else own + self.drive(t) * self.pair(x, x)

    def signal(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """h(x), which the node sends to its neighbours; or g(x, x)."""
        if self.is_pairwise:
            return self.pair(x, x)
        if not callable(self.h):
            return matmul(jnp.asarray(self.h), x[:, None])[:, 0]
        return self._applied(lambda x: self.h(x, *(self.args,) * self._h_takes_args), x)

    def pair(self, own: Array, other: Array) -> Array:
        """g(own, other), which for a plain h is h(other) − h(own)."""
        if not self.is_pairwise:
            return self.signal(other) - self.signal(own)
        extras = (self.args,) * self._h_takes_args
        return self._applied(lambda own, other: self.h(own, other, *extras), own, other)

    def gating(self, mean: Array) -> Any:
        """The factor on all coupling while the nodes have this `mean` state."""
        if self.gate is None:
            return 1.0
        state = self.unpacked(wrapped(mean, self.angles)).reshape(self.x0.shape)
        return self.gate(state).reshape(()).astype(float)

    def equations(self, t: Any, x: Array) -> tuple[Array, ...]:
        """f, h and any gate together."""
        return self.dynamics(t, x), self.signal(x), *([] if self.gate is None else [self.gating(x)])

    @property
    def fixed_coupling(self) -> Any:
        """Dh, if it is given as a constant."""
        return None if callable(self.h) or self.gate is not None else self.h

    def jacobians(self, t: Any, x: Array) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
        """Df and Dh, which includes any gate. For a pairwise g, it is that by the other's state."""
        sent = functools.partial(self.pair, x) if self.is_pairwise else self.signal
        coupling = jacobian(sent, x) if callable(self.h) else self.h
        coupling = coupling if self.gate is None else self.gating(x) * coupling
        return jacobian(functools.partial(self.dynamics, t), x), coupling

    def levels(self, t: Any, x: Array) -> tuple[Array, Array]:
        """Values that pass through 0 where f or h may jump, and values that change only there."""
        return programs.levels(self.equations, t, x)

    def switching(self) -> Self | None:
        """The model itself, if it is a flow that may jump."""
        return self if traits.of(self).jumps else None

    def has_corners(self) -> bool:
        """Whether Df or Dh may jump where no level tells of it."""
        return traits.of(self).corners

    def may_be_steep(self) -> bool:
        """Whether it is a flow whose f or h could change in a layer too thin for a step."""
        return traits.of(self).steep

    def is_autonomous(self) -> bool:
        """Whether f ignores the time."""
        return traits.of(self).autonomous

    def longest_step(self) -> Any:
        """A step that cannot pass over a brief event in time."""
        return traits.longest_step(self)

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
        h: a d×d matrix, a function `h(x)` or `h(x, args)`, or `pairwise(g)`.
        x0: a state in the basin of the attractor on which the nodes should synchronize. It may be
            complex. A variable that is given as real, and that f and h keep real, counts once.
        args: any tree of parameters. Its single numbers can be swept by name.
        angles: the places of the variables that live on a circle, in radians.

    >>> def pendulum(t, x, args):
    ...     return jnp.array([x[1], -jnp.sin(x[0]) - args["drag"] * x[1]])
    >>> js.Flow(pendulum, h=jnp.eye(2), x0=[1.0, 0.0], args={"drag": 0.5})
    Flow(dimension=2, drag=0.5)
    """

    discrete: ClassVar[bool] = False

    def __init__(
        self, f: Callable[..., Any], h: Any, x0: Any, args: Any = None, *, angles: Any = ()
    ) -> None:
        super().__init__(f, h, x0, args, angles=angles)


class Map(Model):
    """A node in discrete time: xᵢ[t+1] = f(t, xᵢ, args) − σ Σⱼ Lᵢⱼ[t] h(xⱼ).

    The arguments are those of `Flow`, and `t` is an integer.
    """

    discrete: ClassVar[bool] = True

    def __init__(
        self, f: Callable[..., Any], h: Any, x0: Any, args: Any = None, *, angles: Any = ()
    ) -> None:
        super().__init__(f, h, x0, args, angles=angles)


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        hint = f" Call it: {model.__name__}()." if inspect.isclass(model) else ""
        raise TypeError(
            "model must be a jaxsync.Flow, a jaxsync.Map or an entry of jaxsync.models, "
            f"but got {brief(model)}.{hint}"
        )
