"""Finds the structure in a user's weights that makes Γ cheaper or more accurate."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._checks import is_traced
from .commuting import TwoGroupNetwork
from .edges import EdgeList, components
from .network import Network, Wrapped
from .noise import NoisyNetwork
from .timing import Modes
from .waveforms import Fourier, Steps
from .weighted import DenseNetwork, SparseNetwork, Weighted

_LARGEST_EIGENPROBLEM = 2000
_EPSILON = np.finfo(float).eps


def _distinct(rows: np.ndarray, resolution: float) -> np.ndarray:
    return rows[np.unique(np.round(rows / resolution), axis=0, return_index=True)[1]]


def _static_modes(n: int, edges: EdgeList, labels: np.ndarray) -> Modes | None:
    """The eigenvalues, component by component, unless rounding moves them too far."""
    from scipy.sparse import csr_array, diags_array

    sizes = np.bincount(labels)
    if sizes.max() > _LARGEST_EIGENPROBLEM:
        return None
    adjacency = csr_array((edges.weights, (edges.targets, edges.sources)), shape=(n, n))
    degrees = adjacency.sum(1)
    laplacian = (diags_array(degrees) - adjacency).tocsr()
    scale = max(float(abs(laplacian).sum(1).max()), 1e-300)
    values, blur = [degrees[(sizes[labels] == 1) & (labels > 0)]], 16 * _EPSILON * scale
    for label in np.flatnonzero(sizes > 1):
        block = laplacian[labels == label][:, labels == label].toarray()
        if np.array_equal(block, block.T):
            found = np.linalg.eigvalsh(block)
        else:
            found = np.linalg.eigvals(block)
            noise = np.random.default_rng(0).normal(size=block.shape)
            moved = np.linalg.eigvals(block + 4 * _EPSILON * scale * noise)
            blur = max(blur, 2 * np.abs(found[:, None] - moved).min(1).max())
        values.append(np.delete(found, np.argmin(np.abs(found))) if label == 0 else found)
    if blur > 1e-11 * scale:
        return None
    spectrum = np.concatenate(values)
    real, imaginary = _distinct(np.stack([spectrum.real, np.abs(spectrum.imag)], 1), 4 * blur).T
    return Modes(
        real + 1j * imaginary if imaginary.max() > blur else real, blur=np.asarray(5 * blur)
    )


def _shared_modes(net: DenseNetwork) -> Modes | None:
    """The eigenvalue schedules of symmetric snapshots, or Fourier terms, if they all commute."""
    waveform: Any = net.waveform
    stepped = isinstance(waveform, Steps)
    stack = np.asarray(waveform.values) if stepped else np.concatenate([waveform.cos, waveform.sin])
    laplacians = stack.sum(2)[:, :, None] * np.eye(net.n) - stack
    blur = 8 * net.n * _EPSILON * max(float(np.abs(laplacians).max()), 1e-300)
    if len(stack) * net.n**3 > 1e9 or np.abs(stack - stack.transpose(0, 2, 1)).max() > blur:
        return None
    mixture = np.tensordot(np.random.default_rng(0).uniform(1, 2, len(stack)), laplacians, 1)
    # Lifting the synchronous mode above the rest makes it the last eigenvector.
    basis = np.linalg.eigh(mixture + (2 * np.abs(mixture).sum(1).max() + 1) / net.n)[1][:, :-1]
    turned = basis.T @ laplacians @ basis
    if np.abs(turned * (1 - np.eye(net.n - 1))).max() > 8 * blur:
        return None
    schedules = _distinct(np.diagonal(turned, axis1=1, axis2=2).T, 4 * blur).T
    count = schedules.shape[1]
    waveform = Steps(schedules, waveform.durations) if stepped else Fourier(*np.split(schedules, 2))
    return Modes(np.zeros(count), np.ones(count), waveform, net.cycle, blur=np.asarray(12 * blur))


def simplified(net: Network) -> Any:
    """`Modes` if the network is known to commute, and otherwise a network with the same Γ."""
    if isinstance(net, NoisyNetwork):
        return dataclasses.replace(net, network=_decoupled(net.network)[0])
    if (modes := net.modes()) is not None:
        if is_traced(modes) or np.any(modes.gain):
            return modes
        return Modes(np.unique(modes.offset))
    decoupled, edges, labels = _decoupled(net)
    if edges is None:
        return decoupled
    if net.clock().static:
        modes = _static_modes(net.n, edges, labels)
    elif isinstance(net, DenseNetwork):
        modes = _shared_modes(net)
    return decoupled if modes is None else modes


def separation(net: Network) -> str:
    """In words, what keeps any one node from reaching all others, if that is known for certain."""
    noisy = False
    while isinstance(net, Wrapped):
        net, noisy = net.network, noisy or isinstance(net, NoisyNetwork)
    # Noise joins all pairs of a commuting network, and samples may miss an edge that never repeats.
    if is_traced(net) or not net.clock().periodic or (noisy and not isinstance(net, Weighted)):
        return ""
    with jax.core.eval_context():
        return net.union().separation()


def mirror_symmetric(net: Network) -> bool:
    """Whether there are two modes, and one is the other half a period later."""
    return (
        isinstance(net, TwoGroupNetwork)
        and 2 * net.m == net.n - 1
        and net.waveform.is_alternating()
    )


def _decoupled(net: Network) -> tuple[Network, EdgeList | None, Any]:
    """The network with its components set, and its edges and their numbering where known."""
    stepped = net.clock().stepped
    if isinstance(net, SparseNetwork) and not is_traced(net.weights):
        edges = net.edges()
    elif isinstance(net, DenseNetwork) and not net.waveform.rough:
        if is_traced(net.waveform.outline() if stepped else net.waveform):
            return net, None, None
        with jax.core.eval_context():
            edges = net.edges()
    else:
        return net, None, None
    labels, _ = components(net.n, edges.targets, edges.sources)
    crossing = (labels[edges.targets] != labels[edges.sources]).any()
    return dataclasses.replace(net, components=labels) if crossing else net, edges, labels
