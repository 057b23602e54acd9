"""The quick compilation options give way to the user's, and to a version of XLA that lacks them."""

import warnings
from types import SimpleNamespace

import jax
import pytest

from fbkmr_jax.runtime.compilation import (
    OLDER_EMITTERS,
    QUICK_CPU_OPTIONS,
    SHORT_PROGRAM,
    compile_for,
    persistent_cache,
)


def lowered(known, length=SHORT_PROGRAM + 1):
    def compile_with(options=()):
        if unknown := set(options) - set(known):
            raise jax.errors.JaxRuntimeError(f"No such compile option: {unknown}")
        return dict(options)

    return SimpleNamespace(compile=compile_with, as_text=lambda: "x" * length)


@pytest.mark.parametrize("known", [QUICK_CPU_OPTIONS | OLDER_EMITTERS, QUICK_CPU_OPTIONS, {}])
def test_the_options_that_exist_are_used_on_a_cpu_alone(known, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    assert compile_for(lowered(known), "cpu") == known
    assert compile_for(lowered(known), "gpu") == {}
    assert compile_for(lowered(known, SHORT_PROGRAM), "cpu") == {}


def test_a_users_flag_stands(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    used = compile_for(lowered(QUICK_CPU_OPTIONS), "cpu")
    assert set(QUICK_CPU_OPTIONS) - set(used) == {"xla_backend_optimization_level"}


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_cache_entry_cut_short_is_replaced(tmp_path, monkeypatch, kept):
    monkeypatch.setenv("FBKMR_CACHE", str(tmp_path))

    def run():
        with persistent_cache(), warnings.catch_warnings():
            warnings.simplefilter("error")
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            assert jax.jit(lambda x: 3 * x + 1)(2.0) == 7

    run()
    run()
    (entry,) = tmp_path.glob("*lambda*-cache")
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: int(kept * size)])
    run()
    assert entry.stat().st_size > 0.9 * size


def test_a_users_file_in_the_cache_folder_stays(tmp_path, monkeypatch):
    monkeypatch.setenv("FBKMR_CACHE", str(tmp_path))
    (tmp_path / "my-cache").write_text("mine")
    with persistent_cache():
        assert (tmp_path / "my-cache").read_text() == "mine"
