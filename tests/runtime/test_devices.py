"""A worker picks its own device. Accelerators are stood in for: none is needed."""

import pickle

import jax
import pytest

from fbkmr_jax.runtime.devices import Placement, place

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")


def sent(placement):
    return pickle.loads(pickle.dumps(placement))


@pytest.mark.parametrize("asked", [("auto", "auto"), ("gpu", "auto"), None])
def test_a_worker_without_the_callers_gpu_uses_its_cpu(asked):
    arrived = sent(Placement("gpu", None if asked else (0,), True, True, asked))
    assert (arrived.devices(True)[0].platform, arrived.batched) == ("cpu", False)


@pytest.mark.parametrize(("device", "expected"), [("auto", ("gpu", True, True)), ("cpu", ("cpu", False, False))])
def test_a_worker_uses_its_gpu_unless_the_cpu_was_asked_for(monkeypatch, device, expected):
    callers = place(device, "auto")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend: jax.devices("cpu"))
    arrived = sent(callers)
    assert (arrived.platform, arrived.batched, arrived.single) == expected
