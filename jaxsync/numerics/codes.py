"""Why a computation failed, as numbers that pass through compiled code, and in words."""

import enum


class Code(enum.IntEnum):
    """Why an estimate is, or is not, `ok`. The numbers are stored in files."""

    CONVERGED = 0
    TOLERANCE_NOT_MET = 1
    STEP_LIMIT = 2
    DIVERGED = 3
    NOT_FINITE = 4
    INVALID_NETWORK = 5
    NONE_STABLE = 6
    SLIDES = 7
    NO_JACOBIAN = 8
    UNKNOWN_JUMP = 9
    ROUNDING = 10
    UNEQUAL_INPUTS = 11
    DISCONNECTED = 12


REASONS = {
    Code.CONVERGED: "converged",
    Code.TOLERANCE_NOT_MET: "the tolerance was not met; raise max_steps, duration or tol",
    Code.STEP_LIMIT: "the step limit was reached; raise max_steps, or try an implicit solver",
    Code.DIVERGED: "the orbit diverges",
    Code.NOT_FINITE: "the computation met a number that is not finite",
    Code.INVALID_NETWORK: "the network's timing or delay is negative, or not whole steps for a map",
    Code.NONE_STABLE: "no stable coupling was found in the range searched",
    Code.SLIDES: "the orbit sticks to, or slides along, a surface on which f jumps; smooth the "
    "jump, as with tanh(x / 1e-3) for sign(x)",
    Code.NO_JACOBIAN: "the Jacobian of f overflows or does not exist on the orbit, though f is "
    "finite; use safe forms such as jax.nn.sigmoid, or smooth the corner",
    Code.UNKNOWN_JUMP: "h jumps along the orbit, or f does in a way that cannot be located; smooth "
    "h, and write the jumps of f with where, sign or floor",
    Code.ROUNDING: "rounding sets the value, as on a superstable orbit, whose exponent is -inf; "
    "move a parameter slightly",
    Code.UNEQUAL_INPUTS: "the nodes' total inputs differ, so there is no synchronous state",
    Code.DISCONNECTED: "no node is connected to all others, so no coupling can synchronize it",
}
NO_THRESHOLD = (Code.NONE_STABLE, Code.DISCONNECTED)  # which are findings, and no failures
