import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fbkmr_jax.numerics.ranges import column_ranges


@settings(derandomize=True, deadline=None, max_examples=60)
@given(rows=st.integers(1, 300), columns=st.integers(0, 5), order=st.sampled_from("CF"))
def test_the_ranges_are_numpys_whatever_the_shape(rows, columns, order):
    values = np.asarray(np.random.default_rng(rows).normal(size=(rows, columns)), order=order)
    np.testing.assert_array_equal(column_ranges(values), [values.min(0), values.max(0)])
