"""Saved fits."""

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fbkmr_jax as fb
from fbkmr_jax.formats import fits
from tests.fitting import SHORT, quiet_fit, tables

pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    quiet_fit(fb.simulate(96), **SHORT).save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return path


def assert_round_trip(fit, data, path):
    fit.save(path)
    loaded = fb.load(path)
    for (name, before), after in zip(tables(fit, data).items(), tables(loaded, data).values(), strict=True):
        pd.testing.assert_frame_equal(before, after, check_exact=True, check_freq=False, obj=name)
    np.testing.assert_equal(loaded.diagnostics(), fit.diagnostics())
    return loaded


@pytest.mark.parametrize("combine", ["pooled", "median", "mixture"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_loaded_fit_gives_identical_tables(tmp_path, family, combine):
    data = fb.simulate(288, family=family)
    assert_round_trip(quiet_fit(data, family=family, combine=combine, subsets=3, **SHORT), data, tmp_path / "fit.nc")


def test_formulas_groups_subjects_and_labels_survive(tmp_path):
    data = fb.simulate(192, rows_per_subject=2).set_axis(pd.date_range("2020", periods=192, name="day"))
    data = data.assign(
        site=np.where(data["subject"] % 2, "Zürich", "=A1"), kind=np.array(list("abc"))[np.arange(192) % 3]
    )
    fit = fb.fit(
        data, "y", ["z1", "z2", "z3"], "bs(x, df=4) + C(kind)", subject="subject", subsets="site", solver="low_rank",
        groups={"pair": ["z2", "z3"]}, progress=False, **SHORT,
    )  # fmt: skip
    loaded = assert_round_trip(fit, data, tmp_path / "fit.nc")
    assert loaded.to_arviz(subset="Zürich").posterior["lambda_subject"].shape == (2, 40)
    loaded.report(tmp_path / "report.html")


def test_other_tools_can_read_the_posterior(saved):
    with xr.open_dataset(saved, group="posterior", engine="h5netcdf") as posterior:
        assert float(posterior["sigma2"].mean()) == pytest.approx(fb.load(saved).summary().loc["sigma2", "estimate"])


def test_truncated_damaged_foreign_and_newer_files_get_a_clear_error(saved, tmp_path):
    path, whole = tmp_path / "other.nc", saved.read_bytes()
    sigma2 = fb.load(saved).contents.record.surface.offset[:4].tobytes()
    for spoilt in (b"", b"a,b\n1,2\n", whole[: len(whole) // 2], whole[:-9], whole.replace(sigma2, bytes(32))):
        path.write_bytes(spoilt)
        with pytest.raises(fb.DataError, match="truncated, damaged or not a fit"):
            fb.load(path)
    xr.Dataset({"a": ("b", [1.0])}).to_netcdf(foreign := tmp_path / "foreign.nc", engine="h5netcdf")
    with pytest.raises(fb.DataError, match="not a fit saved"):
        fb.load(foreign)
    (newer := tmp_path / "newer.nc").write_bytes(whole)
    with h5netcdf.File(newer, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(fb.DataError, match="newer format 99"):
        fb.load(newer)


def test_a_failed_save_leaves_the_old_file_whole(saved, tmp_path, monkeypatch):
    (path := tmp_path / "fit.nc").write_bytes(b"old")

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(fits, "_variable", full_disk)
    with pytest.raises(fb.DataError, match="No space left"):
        fb.load(saved).save(path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("fit.nc", b"old")]
