"""Which devices run the chains, and in what precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax

from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.options.choices import DEVICES
from fbkmr_jax.system import machine
from fbkmr_jax.text.messages import option


class Placement(NamedTuple):
    """Plain values, so that a worker can find its own devices from them."""

    platform: str
    device_ids: tuple[int, ...] | None  # None for all that the process has
    batched: bool  # many chains in one vmapped call a device, rather than one chain a core
    single: bool  # chains may run in float32
    asked: tuple[str, str] | None = None  # the options `device` and `precision`, if the device was given as a word

    def __reduce__(self) -> tuple[Any, ...]:
        """Sent to a worker, it becomes that worker's own choice: its devices may not be the caller's."""
        return _on_arrival, (tuple(self),)

    def devices(self, single: bool) -> list[Any]:
        """The devices for work in this precision. What needs float64 leaves a TPU for the host."""
        if self.platform == "tpu" and not single:
            return jax.local_devices(backend="cpu")[:1]
        found = jax.local_devices(backend=self.platform)
        chosen = [device for device in found if self.device_ids is None or device.id in self.device_ids]
        return chosen if self.batched else chosen[:1]

    def is_batched(self, single: bool) -> bool:
        return self.batched and (single or self.platform != "tpu")


def place(device: Any, precision: str) -> Placement:
    """Resolve the `device` and `precision` options."""
    if isinstance(device, str):
        check_choice("device", device, DEVICES)
        platform, ids = jax.default_backend() if device == "auto" else device, None
        try:
            jax.local_devices(backend=platform)
        except RuntimeError:
            extra = "cuda" if platform == "gpu" else platform
            raise DataError(
                f'JAX finds no {platform} here. Install the "{extra}" extra, or use {option(device="auto")}.'
            ) from None
    else:
        chosen = list(device) if isinstance(device, list | tuple) else [device]
        if not all(isinstance(one, jax.Device) for one in chosen) or len({one.platform for one in chosen}) != 1:
            raise DataError(f"device must be one of {', '.join(DEVICES)}, or a list of JAX devices of one kind.")
        platform, ids = chosen[0].platform, tuple(one.id for one in chosen)
    if platform == "tpu" and precision == "float64":
        raise DataError(f"A TPU has no float64. Use {option(precision='auto')}, or {option(device='cpu')}.")
    single = precision == "float32" or (precision == "auto" and platform != "cpu")
    asked = (device, precision) if isinstance(device, str) else None
    return Placement(platform, ids, platform != "cpu" or ids is not None, single, asked)


def _on_arrival(fields: tuple[Any, ...]) -> Placement:
    sent = Placement(*fields)
    if sent.asked is not None and sent.asked[0] == "auto":
        no_float64 = jax.default_backend() == "tpu" and sent.asked[1] == "float64"
        return place("cpu" if no_float64 else "auto", sent.asked[1])
    try:
        if sent.devices(sent.single):
            return sent
    except RuntimeError:  # no such backend here
        pass
    return _on_arrival((*sent[:-1], ("auto", sent.asked[1] if sent.asked else "float32" if sent.single else "float64")))


@contextmanager
def numerics(device: Any, single: bool = False) -> Iterator[None]:
    """Set the device and precision for this thread alone, leaving the user's settings as they are."""
    with jax.enable_x64(not single), jax.default_matmul_precision("highest"), jax.default_device(device):
        yield


def free_memory(device: Any = None) -> int:
    """Bytes at hand on a device, or on the host."""
    stats = None if device is None or device.platform == "cpu" else device.memory_stats()
    if stats and "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats.get("bytes_in_use", 0))
    return machine.free_memory()
