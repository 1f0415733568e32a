"""What the synchronous state can be."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._checks import is_traced
from .._types import Array, Frozen
from ..models.model import Model
from ..numerics.angles import Angles
from ..numerics.codes import REASONS, Code
from ..numerics.matrices import balancing
from .orbit import Node, jacobians_along


class OrbitError(ValueError):
    """There is no synchronous state to analyse, for the reason with this `code`."""

    def __init__(self, model: Model, code: Code) -> None:
        self.code, reason = code, f"For {model!r}, {REASONS[code]}."
        if code is Code.DIVERGED:
            reason = (
                f"The orbit of {model!r} diverges, so there is no synchronous state to analyse. "
                "Choose x0 in the basin of an attractor, or change the parameters."
            )
        elif code is Code.NOT_FINITE:
            reason = f"The orbit of {model!r} reaches a state at which f is NaN. Check f and x0."
        super().__init__(reason)


class _Common:
    """Declared outside the dataclasses, so that each state may hold these in its own order."""

    common: Any  # see `Constant`
    unit: Any  # the rate to which default tolerances refer
    lag: Any  # the time at which the state is at its `point`
    neutral: Any  # whether an error along the orbit would pile up, and change the exponents


class State(_Common, Frozen):
    """A solution of one uncoupled node, along which all nodes move when they are in synchrony."""

    regular: ClassVar[bool] = True  # false if it may be chaotic

    @property
    @abc.abstractmethod
    def node(self) -> Node:
        """Equations whose Jacobians along this state are Df and Dh."""

    @abc.abstractmethod
    def point(self) -> Float[Array, " d"]:
        """Where the state is, or sets out from."""

    @property
    def statistical(self) -> bool:
        """Whether even the master stability function is an average along an orbit."""
        return not self.regular or self.common is not None

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Df and Dh at many points."""
        return jacobians_along(self.node, self.point())

    def scales(self) -> tuple[float, float]:
        """The typical sizes of Df and Dh. At their ratio, α rivals the node."""
        own, coupling = (np.linalg.norm(stack, 2, axis=(1, 2)) for stack in self.samples())
        usual = max(np.median(coupling), coupling.mean() / 4)  # a gate may be shut most of the time
        return float(np.median(own) or 1.0), float(usual or 1.0)


class Constant(State):
    """An equilibrium, or any state whose linearisation is constant in some frame: Df is `jacobian`
    and Dh is `h`. It serves as its own node, a linear one that rests at 0.

    A 1-D map with h = c·f is the constant (1, c) times a scalar that is common to all nodes, and
    that scalar's own exponent is the `common` estimate, to be added to any result. `scale` is as
    for a model.
    """

    jacobian: Float[Array, "d d"]
    h: Float[Array, "d d"]
    discrete: bool = eqx.field(static=True)
    common: Any = None
    unit: Any = 1.0
    neutral: Any = False
    scale: Any = None
    lag: float = 0.0

    angles: ClassVar[Angles] = ()

    @property
    def dimension(self) -> int:
        return len(self.jacobian)

    @property
    def fixed_coupling(self) -> Array:
        return self.h

    @property
    def node(self) -> Node:
        return Constant(self.jacobian, self.h, self.discrete)

    def point(self) -> Array:
        return np.zeros(self.dimension)

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.jacobian)[None], np.asarray(self.h)[None]

    def dynamics(self, t: Any, x: Array) -> Array:
        return (self.jacobian * x).sum(1)

    def jacobians(self, t: Any, x: Array) -> tuple[Array, Array]:
        return self.jacobian, self.h

    def switching(self) -> None:
        return None

    def has_corners(self) -> bool:
        return False

    def may_be_steep(self) -> bool:
        return False

    def longest_step(self) -> float:
        return np.inf


class Wandering(State):
    """The orbit from `x0`, whatever it does: it may be chaotic, forced or quasi-periodic. If the
    model is traced, nothing has been found out about it, and it has no `unit`."""

    model: Model
    unit: Any = None
    neutral: Any = None
    lag: float = 0.0
    common: None = None

    regular: ClassVar[bool] = False

    @property
    def node(self) -> Node:
        return self.model

    def point(self) -> Array:
        return self.model.initial_state()


class Cycle(State):
    """A stable limit cycle: a point on it and its period, solved coarsely and then finely.

    The orbit from `x0` comes to pass that point at the time `lag`, give or take `lag_error`. This
    matters only in resonance with a network. There the cycle is `neutral`, and so keeps its phase.
    """

    model: Model
    points: Float[Array, "2 d"]
    periods: Float[Array, " 2"]
    lag: Any
    lag_error: Any
    unit: Any
    neutral: Any = False
    common: None = None

    @property
    def node(self) -> Node:
        return self.model

    def point(self) -> Array:
        return self.points[1]


class Pulled(Wandering):
    """A state that has to be found anew for each cell: the coupling acts on it with the nodes'
    common `input`, or has a `delay`, or both. It sets out from `x0`.

    `rates` are those of Df and of Dh. It is `calm` if it is known to be regular.
    """

    input: Any = None
    delay: Any = None
    rates: Any = None
    calm: bool = eqx.field(static=True, default=False)


def unit_for(motion: Any, response: Any) -> np.ndarray:
    """A power of ten, which is 1 unless the `motion` is very fast or even the `response` to a
    disturbance is very slow. A stiff node responds quickly, and yet has small exponents."""
    far = motion > 30 or 0 < response < 0.01
    return np.asarray(10.0 ** np.round(np.log10(3 * motion)) if far else 1.0)


def constant(jacobian: Any, h: Any, discrete: bool, scale: Any = None) -> Constant:
    """In balanced variables, and with its unit. For a fast node the slowest rate sets that."""
    if is_traced(jacobian):
        return Constant(jacobian, h, discrete, unit=np.ones(()))
    jacobian = np.asarray(jacobian)
    if (own := balancing(jacobian)) is not None:
        jacobian, h = (matrix * own / own[:, None] for matrix in (jacobian, h))
        scale = own if scale is None else own * scale
    rates = np.abs(np.linalg.eigvals(jacobian))
    slowest = 1.0 if discrete else rates[rates >= 1e-9 * rates.max()].min()
    return Constant(jacobian, h, discrete, unit=unit_for(slowest, 1.0), scale=scale)
