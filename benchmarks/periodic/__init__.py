"""Speed where one period decides: Floquet sweeps, map products and their gradient."""
