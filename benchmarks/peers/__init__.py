"""The other libraries' side of the benchmarks. Nothing here imports jaxsync."""
