"""`fbkmr mediate`, and the flag for detection limits."""

import os

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fbkmr_jax as fb
from fbkmr_jax.cli import syntax


def test_below_limit_takes_a_flag_and_a_number_or_a_column():
    found = syntax.below_limit(["cd=cd_below,0.1;pb=pb_below,lod", "hg=2e-1"], ["lod"])
    assert found == {"cd": ("cd_below", 0.1), "pb": ("pb_below", "lod"), "hg": (None, 0.2)}
    for wrong in ("cd", "cd=a,b,c", "cd=1;cd=2"):
        with pytest.raises(fb.DataError, match="Cannot read --below-limit"):
            syntax.below_limit([wrong], [])


@pytest.mark.long
def test_mediate_writes_its_effects_and_states_its_assumptions(fbkmr, data_file, tmp_path):
    flags = "--outcome y --exposures z2,z3 --mediator z4 --warmup 50 --draws 40 --thin 1 --chains 2 --out"
    result = fbkmr("mediate", data_file, flags, tmp_path)
    assert result.exit_code == 0, result.stderr
    assert all(words in result.stdout for words in ("Natural indirect", "causal only if"))
    assert {"effects.csv", "mediator_pips.csv", "outcome_summary.csv"} < set(os.listdir(tmp_path))
    assert_allclose(pd.read_csv(tmp_path / "effects.csv").estimate, fb.load(tmp_path / "fit.nc").effects().estimate)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "nothing unmeasured confounds the mediator and the outcome" in page
    assert 'class="failure"' not in page
