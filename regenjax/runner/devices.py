"""The devices that long runs spread over."""

import contextlib
import functools

import jax

from regenjax.basics.caller import warn
from regenjax.basics.cores import core_count
from regenjax.basics.jax_internals import embedding_constants, new_cpu_devices


@functools.cache
def _one_device_a_core(count: int) -> list[jax.Device]:
    """Return CPU devices of our own. A device runs one program at a time, with its loops on one core.

    JAX's number of CPU devices is a global setting, fixed at start-up, and not ours to change. So
    these belong to a second client. If that cannot be made, JAX's own device has to do.
    """
    devices = new_cpu_devices(count)
    if devices is not None:
        return devices
    warn(
        "With this version of JAX simulation uses one core. To use more, set the environment "
        f"variable JAX_NUM_CPU_DEVICES={count}."
    )
    return list(jax.local_devices())


def constants_embedded() -> contextlib.AbstractContextManager[object]:
    """Return the context in which to call a program on these devices.

    Outside it, JAX 0.12 passes the arrays that users' code closes over as arguments, and refuses
    any that `jax.device_put` tied to another device.
    """
    return embedding_constants()


def all_devices() -> list[jax.Device]:
    """Return this host's devices; or, where that is one CPU, a device for each core."""
    local = jax.local_devices()
    if len(local) == 1 and local[0].platform == "cpu":
        return _one_device_a_core(core_count())
    return local
