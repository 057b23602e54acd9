"""Programs kept on disk give a new process the answers of the one that compiled them."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from fbkmr_jax.runtime import programs

PROGRAM = """
import json
import jax
import numpy as np
import numpyro.distributions as dist
from fbkmr_jax.families import family_named
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.model.model import Model
from fbkmr_jax.model.specification import specify
from fbkmr_jax.inference.resources import compute
from fbkmr_jax.runtime import compilation, devices, engine

built, compile_for = [], engine.compile_for
engine.compile_for = lambda *arguments: built.append(1) or compile_for(*arguments)
priors = Priors(lambda_=dist.Gamma(3.0, 0.5))
model = specify(np.arange(9.0), ["z1"], family=family_named("gaussian"), priors=priors).model
with compilation.persistent_cache():
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    densities = compute(devices.place("cpu", "float64"), Model.constrain, model, np.zeros(2))[1]
print(json.dumps([len(built), densities[0], dist.Gamma.gather_pytree_data_fields()]))
"""


@pytest.mark.long
def test_a_kept_program_survives_another_order_of_fields_and_damage(tmp_path):
    def run(hash_seed):
        settings = os.environ | {"FBKMR_CACHE": str(tmp_path), "PYTHONHASHSEED": str(hash_seed)}
        built, density, order = json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], env=settings))
        np.testing.assert_allclose(density, np.log(0.5**3 / 2) - 0.5)  # Gamma(3, 0.5) at 1
        return built, order

    built, first_order = run(0)
    assert built == 1
    for hash_seed in range(1, 7):
        built, order = run(hash_seed)
        assert built == 0
        if order != first_order:
            break
    (kept,) = tmp_path.glob("*.program")
    kept.write_bytes(kept.read_bytes()[:200])
    assert run(0)[0] == 1
    whole = kept.read_bytes()
    code = max(whole.find(b"\x7fELF"), 0) + 64  # machine code, whose damage no parser notices
    kept.write_bytes(whole[:code] + bytes(64) + whole[code + 64 :])
    assert run(0)[0] == 1
    assert list(tmp_path.glob("jit_constrain-*-cache"))
    kept.unlink()
    assert [run(0)[0], run(0)[0]] == [1, 0]


def test_the_key_has_features_that_numpy_does_not_know(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "CPU_INFO", tmp_path / "cpuinfo", raising=False)

    def key(flags, megahertz):
        programs.CPU_INFO.write_text(f"model\t: 1\ncpu MHz\t: {megahertz}\nflags\t: avx2 {flags}\n")
        return programs._setting.__wrapped__()

    assert key("gfni", 2000) == key("gfni", 3000) != key("", 2000)


MANY_PROGRAMS = """
import numpy as np
from fbkmr_jax.inference.resources import compute
from fbkmr_jax.runtime import devices, engine
from fbkmr_jax.system.machine import mappings_used

def used_after(sizes):
    for size in sizes:
        assert compute(devices.place("cpu", "float64"), np.cumsum, np.ones(size))[-1] == size
    return mappings_used()

few, many = used_after([2]), used_after(range(3, 30))
engine.MOST_MAPPINGS = (few + many) / 2
print(few, many, used_after([30]), used_after([2]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_programs_are_let_go_before_the_process_runs_out_of_mappings():
    printed = subprocess.run([sys.executable, "-c", MANY_PROGRAMS], capture_output=True, text=True, check=True).stdout
    few, many, *later = map(float, printed.split())
    assert few < many
    assert max(later) < (few + many) / 2
