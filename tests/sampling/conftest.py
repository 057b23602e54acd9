import jax
import pytest

from fbkmr_jax.runtime.compilation import persistent_cache
from fbkmr_jax.runtime.workers import one_blas_thread


@pytest.fixture(autouse=True, scope="module")
def _numerics():
    with jax.enable_x64(True), one_blas_thread(), persistent_cache():
        yield
