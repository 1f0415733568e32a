"""What the synchronous state can be."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._types import Array, Frozen
from ..models.model import Model
from .orbit import Node, jacobians_along


class _Common:
    """Declared outside the dataclasses, so that a state need not hold it. See `Constant`."""

    common: Any


class State(_Common, Frozen):
    """A solution of one uncoupled node, along which all nodes move when they are in synchrony."""

    regular: ClassVar[bool] = True  # false if it may be chaotic

    @property
    @abc.abstractmethod
    def node(self) -> Node:
        """Equations whose Jacobians along this state are Df and Dh."""

    @abc.abstractmethod
    def point(self) -> Float[Array, " d"]:
        """Where the state is, or sets out from, at time 0."""

    @property
    def statistical(self) -> bool:
        """Whether even the master stability function is an average along an orbit."""
        return not self.regular or self.common is not None

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Df and Dh at many points."""
        return jacobians_along(self.node, self.point())

    def scales(self) -> tuple[float, float]:
        """The typical sizes of Df and Dh. At their ratio, α rivals the node."""
        pair = self.samples()
        own, coupling = (np.median(np.linalg.norm(stack, 2, axis=(1, 2))) for stack in pair)
        return float(own or 1.0), float(coupling or np.abs(pair[1]).max() or 1.0)


class Constant(State):
    """An equilibrium, or any state whose linearisation is constant in some frame: Df is `jacobian`
    and Dh is `h`. It serves as its own node, a linear one that rests at 0.

    A 1-D map with h = c·f is the constant (1, c) times a scalar that is common to all nodes, and
    that scalar's own exponent is the `common` estimate, to be added to any result.
    """

    jacobian: Float[Array, "d d"]
    h: Float[Array, "d d"]
    discrete: bool = eqx.field(static=True)
    common: Any = None

    @property
    def dimension(self) -> int:
        return len(self.jacobian)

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


class Wandering(State):
    """The orbit from `x0`, whatever it does: it may be chaotic, forced or quasi-periodic."""

    model: Model
    common: None = None

    regular: ClassVar[bool] = False

    @property
    def node(self) -> Node:
        return self.model

    def point(self) -> Array:
        return self.model.initial_state()


class Cycle(State):
    """A stable limit cycle: a point on it and its period, solved coarsely and then finely."""

    model: Model
    points: Float[Array, "2 d"]
    periods: Float[Array, " 2"]
    common: None = None

    @property
    def node(self) -> Node:
        return self.model

    def point(self) -> Array:
        return self.points[1]
