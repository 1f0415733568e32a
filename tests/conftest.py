import gc
import os
import tempfile

import pytest
from hypothesis import HealthCheck, settings

import jaxsync as js

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    """Most of the suite's time is compilation, so all its processes share one fresh cache."""
    gc.set_threshold(200_000)  # tracing makes many objects, and hardly any garbage
    os.environ.setdefault("MPLBACKEND", "Agg")
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    config.add_cleanup(folder.cleanup)
    os.environ["XDG_CACHE_HOME"] = folder.name
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"


@pytest.fixture(scope="session")
def landau():
    return js.models.StuartLandau()


@pytest.fixture
def compilations():
    """A list that grows by one each time JAX lowers a program."""
    import jax

    seen = []

    def listen(event, *args, **kwargs):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
