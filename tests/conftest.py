"""Settings and fixtures shared by all the tests."""

import gc
import os
import shutil
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import fbkmr_jax as fb

# Parallel workers that fill the machine take a core each. Their threads would otherwise spin and queue on each other's.
if hasattr(os, "sched_setaffinity") and "PYTEST_XDIST_WORKER" in os.environ:
    CORES = sorted(os.sched_getaffinity(0))
    if int(os.environ["PYTEST_XDIST_WORKER_COUNT"]) == len(CORES):
        os.sched_setaffinity(0, {CORES[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(CORES)]})


def pytest_configure(config):
    """Compile quickly. All but the long tests run their programs so briefly that no optimisation repays its time."""
    flags = [
        f"--xla_backend_optimization_level={0 if config.option.markexpr == 'not long' else 1}",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    if version("jaxlib").startswith("0.10."):  # later versions abort on this flag
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))


def pytest_collection_finish():
    """All that has been imported stays to the end, so the garbage collector need not go through it again and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def patched_code_is_not_kept(request):
    """Programs on disk are known by the package's source, which says nothing of what a test has patched."""
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setattr("fbkmr_jax.runtime.programs.own_cache_folder", lambda: None)


@pytest.fixture(scope="session")
def public_data():
    """A folder of public data sets beside the project. They are not part of it, so their tests skip without it."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are absent")
    return folder


@pytest.fixture(scope="session")
def samples(tmp_path_factory):
    """Fits of many kinds that releases wrote, with their data and checkpoints. They need no sampling."""
    folder = tmp_path_factory.mktemp("archives")
    for name in ("e93d9a9.zip", "fit_3_checkpoint_4.zip", "fit_4_checkpoint_5.zip"):
        shutil.unpack_archive(Path(__file__).parent / "formats" / name, folder)
    return folder


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold a timestamp, and parallel workers must agree on the tests' names."""
    return argname if isinstance(val, bytes) else None


# Two tiny fits, shared by the tests of the figures and the report.
SHORT = {"warmup": 50, "draws": 40, "thin": 1, "chains": 2, "progress": False, "solver": "dense"}


def _fit(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FitWarning)
        return fb.fit(*args, **SHORT, **options)


@pytest.fixture(scope="session")
def awkward():
    """Names that TeX, HTML, a legend or a template would each take for something else."""
    return ["$a_{$", "<script>x</script>", "_lead", "{{ 7 * 7 }}", "\u925b & co"]


@pytest.fixture(scope="session")
def fit(awkward):
    """Five awkwardly named exposures: `_lead` logged, and the last two in a group. One row has a gap."""
    data = fb.simulate(101, exposures=5).rename(columns={f"z{j + 1}": name for j, name in enumerate(awkward)})
    data["_lead"] = 50 * np.exp(data["_lead"])
    data.loc[3, "x"] = np.nan
    return _fit(data, "y", awkward, ["x"], log=["_lead"], groups={"_<b>": awkward[3:]}, missing="drop")


@pytest.fixture(scope="session")
def binary_fit():
    """One exposure and no covariate, as a mixture of two subsets."""
    data = fb.simulate(100, family="binomial")
    data["ill"] = np.where(data["y"] == 1, "case", "control")
    return _fit(data, "ill", ["z1"], family="binomial", event="case", subsets=2, combine="mixture")
