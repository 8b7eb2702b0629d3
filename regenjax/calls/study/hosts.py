"""What the processes of a job tell each other, and how they stop."""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec as Spec

T = TypeVar("T")


class Terminated(BaseException):
    """The process was sent SIGTERM."""


@contextlib.contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Let a checkpoint be saved, and then end as the signal would have. A handler of the user's stays.

    `jax.distributed.initialize` sets one that Python does not see, and that ignores the signal.
    """
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    ):
        yield
        return

    def stop(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # so that a second one spoils no write
        raise Terminated

    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    except Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        raise SystemExit(143) from None  # process 1 of a container gets no default action
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@functools.cache
def _exchange() -> tuple[NamedSharding, Callable]:
    """Return a sharding with a part on each process, and a function that gives all parts to all.

    They use one device of each process, so that the processes need not have as many each.
    """
    devices = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = Mesh(np.array(devices), ("hosts",))
    spread = NamedSharding(mesh, Spec("hosts"))
    share = jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, Spec()))
    return spread, share


def from_every_host(tree: T) -> T:
    """Return each array joined with its like from the other processes, along its first axis."""
    if jax.process_count() == 1:
        return tree
    spread, share = _exchange()

    def whole(part: np.ndarray) -> jax.Array:
        shape = (jax.process_count() * len(part), *part.shape[1:])
        on_device = jax.device_put(part, jax.local_devices()[0])
        return jax.make_array_from_single_device_arrays(shape, spread, [on_device])

    try:
        shared = share(jax.tree.map(whole, tree))
        return jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), shared)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            "Lost touch with another process. Start them all again: the study resumes from its "
            "checkpoint, if it has one."
        ) from error


def from_first_host(make: Callable[[], bytes]) -> bytes:
    """Return on every process the bytes that `make()` gives on process 0, or raise its error on all."""
    if jax.process_count() == 1:
        return make()
    failure = None
    content = b""
    if jax.process_index() == 0:
        try:
            content = make()
        except (ValueError, OSError) as error:
            failure = error
            content = str(error).encode()
    heading = np.array([len(content), failure is not None], np.uint32)
    size, failed = from_every_host(heading)[:2]  # those of process 0 come first
    # A length that is a power of two keeps the programs few.
    padded = np.frombuffer(content.ljust(1 << int(size).bit_length()), np.uint8)
    content = from_every_host(padded).tobytes()[:size]
    if failed:
        raise failure or ValueError(f"On process 0: {content.decode()}")
    return content
