"""The hardware and the versions that a figure belongs to."""

import os
import platform
from importlib import metadata
from pathlib import Path

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_PACKAGES = ("jaxsync", "jax", "diffrax", "numpy", "scipy", "heyoka", "jitcode", "lyapax")


def cpu_info(key: str) -> str:
    """A field of Linux's description of the CPU; empty elsewhere."""
    path = Path("/proc/cpuinfo")
    for line in path.read_text().splitlines() if path.exists() else ():
        name, _, value = line.partition(":")
        if name.strip() == key:
            return value.strip()
    return ""


def vector_unit() -> tuple[str, int]:
    """Its name and the doubles that it holds; 0 if unknown."""
    flags = cpu_info("flags").split()
    return ("AVX-512", 8) if "avx512f" in flags else ("AVX2", 4) if "avx2" in flags else ("", 0)


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def describe() -> str:
    clock = cpu_info("cpu MHz")
    hardware = [
        cpu_info("model name") or platform.machine(),
        f"{CORES} cores" + (f" at {float(clock) / 1000:.2f} GHz" if clock else ""),
        vector_unit()[0],
        platform.system(),
        f"load {os.getloadavg()[0]:.1f} at the start" if hasattr(os, "getloadavg") else "",
    ]
    versions = [f"Python {platform.python_version()}", *map(_version, _PACKAGES)]
    return f"- Hardware: {', '.join(filter(None, hardware))}\n- Versions: {', '.join(versions)}"
