"""The devices that long runs spread over."""

import contextlib
import functools
from typing import Any

import jax

from regenjax.basics.caller import warn
from regenjax.basics.cores import core_count


@functools.cache
def _one_device_a_core(count: int) -> list[Any]:
    """CPU devices of our own. One device runs one program at a time, with its loops on one core.

    JAX's number of CPU devices is a global setting, fixed at start-up, and not ours to change. So
    ask jaxlib for a second client; if that ever stops working, make do with JAX's device.
    """
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client(num_devices=count)
        return list(client.local_devices())
    except (ImportError, AttributeError, TypeError):
        warn(
            "With this version of JAX simulation uses one core. To use more, set the environment "
            f"variable JAX_NUM_CPU_DEVICES={count}."
        )
        return list(jax.local_devices())


def constants_embedded() -> contextlib.AbstractContextManager[Any]:
    """For a call on these devices. JAX 0.12 otherwise passes the arrays that users' code closes over
    as arguments, and refuses any that `jax.device_put` tied to another device."""
    try:
        from jax._src.config import embedded_constants_max_bytes  # type: ignore[attr-defined]
    except ImportError:
        return contextlib.nullcontext()
    return embedded_constants_max_bytes(2**62)


def all_devices() -> list[Any]:
    """This host's devices; or, where that is one CPU, one for each core."""
    local = jax.local_devices()
    return (
        _one_device_a_core(core_count())
        if local[0].platform == "cpu" and len(local) == 1
        else local
    )
