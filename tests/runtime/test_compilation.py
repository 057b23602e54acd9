"""The quick compilation options give way to the user's, and to a version of XLA that lacks them."""

from types import SimpleNamespace

import jax
import pytest

from fbkmr_jax.runtime.compilation import OLDER_EMITTERS, QUICK_CPU_OPTIONS, compile_for


def lowered(known):
    def compile_with(options=()):
        if unknown := set(options) - set(known):
            raise jax.errors.JaxRuntimeError(f"No such compile option: {unknown}")
        return dict(options)

    return SimpleNamespace(compile=compile_with)


@pytest.mark.parametrize("known", [QUICK_CPU_OPTIONS | OLDER_EMITTERS, QUICK_CPU_OPTIONS, {}])
def test_the_options_that_exist_are_used_on_a_cpu_alone(known, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    assert compile_for(lowered(known), "cpu") == known
    assert compile_for(lowered(known), "gpu") == {}


def test_a_users_flag_stands(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    used = compile_for(lowered(QUICK_CPU_OPTIONS), "cpu")
    assert set(QUICK_CPU_OPTIONS) - set(used) == {"xla_backend_optimization_level"}
