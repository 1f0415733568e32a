"""The paper's Fig. 3b as a SciPy script: compute on every core, save NetCDF, and draw.

python -m benchmarks.peers.figure_3b OUT.nc OMEGAS INTERFACE TOL
"""

import functools
import multiprocessing
import sys
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

from .floquet_scipy import solve

SIGMA = 2.9


def main(out: Path, omegas: int, interface: str, tol: float) -> None:
    omega, activity = np.linspace(0.15, 40, omegas), np.linspace(0, 0.2, 5)
    curves = [(np.full(5, w), activity, np.full(5, SIGMA)) for w in omega]
    with multiprocessing.Pool() as pool:
        one = functools.partial(solve, interface=interface, tol=tol)
        running = pool.starmap_async(one, curves, chunksize=10)
        from matplotlib.figure import Figure  # loads while the workers compute

        gamma = np.array(running.get())

    with netcdf_file(out, "w") as file:
        for name, axis in {"omega": omega, "activity": activity}.items():
            file.createDimension(name, len(axis))
            file.createVariable(name, "d", (name,))[:] = axis
        file.createVariable("gamma", "d", ("omega", "activity"))[:] = gamma

    figure = Figure()
    axes = figure.subplots()
    axes.plot(omega, gamma, label=[f"A = {a:g}" for a in activity])
    axes.set(xlabel="ω", ylabel="Γ")
    axes.legend()
    figure.savefig(out.with_suffix(".png"))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3], float(sys.argv[4]))
