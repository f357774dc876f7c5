import os
import tempfile

import jax
import matplotlib
import numpyro  # noqa: F401  Before ArviZ 1.x, after whose lazy import of it `import numpyro.distributions` breaks.
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.monte_carlo")


def pytest_configure(config):
    """The tests share a cache of compiled programs, but not the user's."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JGIBBS_CACHE"] = folder.name


@pytest.fixture(scope="module")
def x64():
    """For the layers below `sample`, which use the caller's precision."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles a program."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module", autouse=True)
def _forget_compiled_programs():
    """Thousands of live executables exhaust a process's memory maps."""
    yield
    jax.clear_caches()
