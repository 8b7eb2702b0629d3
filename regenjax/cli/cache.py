"""Having JAX keep compiled programs from one run of the command to the next."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

from regenjax.basics.jax_internals import compilation_cache_setter
from regenjax.cli.program_store import ProgramStore


def cache_folder() -> Path:
    """Return the command's folder among the user's caches."""
    chosen = os.environ.get("XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen, "regenjax")
    if sys.platform == "win32":
        local = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
        return Path(local, "regenjax", "Cache")
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "regenjax"
    return Path.home() / ".cache" / "regenjax"


def keeping_programs(wanted: bool) -> contextlib.AbstractContextManager[None]:
    """Return a context in which JAX keeps compiled programs, if that is wanted.

    It uses the command's own folder, unless the user has set up JAX's cache or switched it off.
    """
    if not wanted or os.environ.get("REGENJAX_NO_CACHE", "") not in ("", "0"):
        return _serving(None)
    settings = jax.config.values
    users_own = "JAX_COMPILATION_CACHE_DIR" in os.environ or settings["jax_compilation_cache_dir"]
    if users_own or not settings["jax_enable_compilation_cache"]:
        return contextlib.nullcontext()
    try:
        return _serving(ProgramStore(cache_folder()))
    except (OSError, RuntimeError):  # the second, if the user has no home
        return contextlib.nullcontext()


@contextlib.contextmanager
def _serving(store: ProgramStore | None) -> Iterator[None]:
    """Make this store JAX's cache for a while. With None, JAX has no cache for that while."""
    set_store = compilation_cache_setter()
    if set_store is None:
        yield
        return
    wanted: dict[str, object] = {
        "jax_enable_compilation_cache": store is not None,
        "jax_persistent_cache_min_compile_time_secs": 0.0,  # the quick ones add up
    }
    before = {name: jax.config.values[name] for name in wanted}

    def use(settings: dict[str, object], cache: ProgramStore | None) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        set_store(cache)

    use(wanted, store)
    try:
        with warnings.catch_warnings():
            # JAX then compiles the program, which replaces the entry that it could not load.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        use(before, None)
        if store is not None:
            store.trim()
