"""Fixtures for the tests and the doctests."""

import contextlib
import gc
import os
import shutil
import tempfile

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000, 20, 20)  # tracing makes millions of objects, which need not be rescanned


def pytest_configure(config):
    """Share compiled programs among the workers and the commands that they start, for this run.

    Since the command respects JAX's variable, no test writes to the user's cache folder.
    """
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp(prefix="regenjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ |= {"JAX_COMPILATION_CACHE_DIR": folder, "MPLBACKEND": "Agg"}
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"


@pytest.fixture
def x64():
    """The pure functions need this. Tests of the front calls go without, as users do."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _doctests_have_x64(request):
    with jax.enable_x64(isinstance(request.node, pytest.DoctestItem)):
        yield


@pytest.fixture
def compilations():
    """A context manager that lists the compilations made inside it."""

    @contextlib.contextmanager
    def listen():
        seen = []

        def note(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details)

        jax.monitoring.register_event_duration_secs_listener(note)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(note)

    return listen
