"""Will oscillators on a time-varying network synchronize? Exponents, sweeps and designs in JAX.

Importing jaxsync turns on float64 in JAX, unless `JAX_ENABLE_X64` is set.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._precision import prefer_float64

__version__ = "0.1.0"

prefer_float64()

# Each public name and the module that holds it. They load on first use, and JAX with them.
_PUBLIC = {
    "Flow": "models.model",
    "Map": "models.model",
    "Estimate": "stability.estimate",
    "exponent": "stability.exponents",
    "msf": "stability.exponents",
    "lyapunov_spectrum": "stability.exponents",
    "averaged_msf": "stability.slow_limit",
    "floquet": "stability.multipliers",
    "msf_summary": "stability.thresholds",
    "critical_coupling": "stability.thresholds",
    "simulate": "simulation.simulate",
    "sweep": "batch.sweep",
    "optimize": "design.objectives",
    "minimize_budget": "design.objectives",
    "read_network": "io.reading",
    "write_network": "io.writing",
    "save": "io.results",
    "load": "io.results",
}
_NAMESPACES = ("design", "models", "networks", "paper", "plot")

__all__ = [*_PUBLIC, *_NAMESPACES]

if TYPE_CHECKING:
    from . import design as design
    from . import models as models
    from . import networks as networks
    from . import paper as paper
    from . import plot as plot
    from .batch.sweep import sweep as sweep
    from .design.objectives import minimize_budget as minimize_budget
    from .design.objectives import optimize as optimize
    from .io.reading import read_network as read_network
    from .io.results import load as load
    from .io.results import save as save
    from .io.writing import write_network as write_network
    from .models.model import Flow as Flow
    from .models.model import Map as Map
    from .simulation.simulate import simulate as simulate
    from .stability.estimate import Estimate as Estimate
    from .stability.exponents import exponent as exponent
    from .stability.exponents import lyapunov_spectrum as lyapunov_spectrum
    from .stability.exponents import msf as msf
    from .stability.multipliers import floquet as floquet
    from .stability.slow_limit import averaged_msf as averaged_msf
    from .stability.thresholds import critical_coupling as critical_coupling
    from .stability.thresholds import msf_summary as msf_summary


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _PUBLIC:
        raise AttributeError(f"module 'jaxsync' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f".{_PUBLIC[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
