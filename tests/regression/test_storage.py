import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import arviz
import h5py
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import sivi_numpyro as sn


@pytest.fixture(scope="module")
def original(counts, tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "fit.nc"
    counts.fitted.save(path)
    return path


@pytest.fixture
def saved(original, tmp_path):
    return Path(shutil.copy(original, tmp_path / "mésange bleue.nc"))


def test_a_loaded_fit_is_the_same_fit(counts, saved):
    loaded = sn.load(saved)
    assert (loaded.spec, repr(loaded), loaded.posterior) == (counts.spec, repr(counts.fitted), None)
    assert_frame_equal(loaded.summary(), counts.fitted.summary())
    loaded.save(saved)
    options = {"scale": "observation", "exceed": 4}
    assert_frame_equal(
        sn.load(saved).predict(counts.new, **options), counts.fitted.predict(counts.new, **options)
    )


def test_chains_of_unequal_length_are_saved_whole(counts, saved):
    replace(counts.fitted, num_chains=7).save(saved)
    assert_frame_equal(sn.load(saved).summary(), counts.fitted.summary())


def test_a_new_process_predicts_the_same(counts, saved, tmp_path):
    counts.new.to_csv(tmp_path / "new.csv")
    code = "import sys, pandas, sivi_numpyro as sn\n"
    code += "sn.load(sys.argv[1]).predict(pandas.read_csv('new.csv')).to_csv('out.csv')"
    subprocess.run([sys.executable, "-c", code, saved], cwd=tmp_path, check=True)
    assert_frame_equal(pd.read_csv(tmp_path / "out.csv", index_col=0), counts.fitted.predict(counts.new))


def test_arviz_opens_the_file(counts, saved):
    for data in (arviz.from_netcdf(saved), counts.fitted.to_arviz()):
        depth = data.posterior["beta"].sel(term="depth")
        assert float(depth.mean()) == pytest.approx(counts.fitted.summary()["mean"]["depth"])


@pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_file_of_each_version_predicts_as_it_did_when_written(version, tmp_path):
    path = Path(__file__).with_name(f"version_{version}.nc")
    table = pd.read_csv(path.with_suffix(".csv"))
    sn.load(path).save(tmp_path / "again.nc")
    for fitted in (sn.load(path), sn.load(tmp_path / "again.nc")):
        predicted = fitted.predict(table, scale="link")
        assert_frame_equal(predicted[["mean"]], table[["mean"]])
        # The sd involves shuffled normal quantiles, and NumPy may change its shuffle.
        np.testing.assert_allclose(predicted["sd"], table["sd"], rtol=0.3)


SOURCES = {"jays": "bluejay_2009", "loaloa": "loaloa", "meuse": "meuse"}
LATER_SOURCES = {"cod": "pcod", "lip": "scotland_lip", "sleep": "sleepstudy", "zinc": "meuse"}
JOINT_SOURCES = {"river": "meuse", "snapper": "red_snapper", "trawls": "pcod", "visits": "toenail"}


@pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")
@pytest.mark.parametrize(
    ("release", "name"),
    [
        *(("773ebe8", name) for name in SOURCES),
        *((release, name) for release in ("70a4a54", "8dc5720") for name in SOURCES | LATER_SOURCES),
        *(("8dc5720", name) for name in JOINT_SOURCES),
    ],
)
def test_released_fits_give_their_results_also_after_saving_again(shared, tmp_path, release, name):
    folder = shared / "released" / release
    predicted, summary = (pd.read_csv(folder / f"{name}{end}.csv", index_col=0) for end in ("", "_summary"))
    (source,) = shared.glob(f"data/{(SOURCES | LATER_SOURCES | JOINT_SOURCES)[name]}.csv*")
    table = pd.read_csv(source).loc[predicted.index]
    sn.load(folder / f"{name}.nc").save(tmp_path / "again.nc")
    for fitted in (sn.load(folder / f"{name}.nc"), sn.load(tmp_path / "again.nc")):
        assert_frame_equal(fitted.summary(), summary)
        assert_frame_equal(fitted.predict(table)[predicted.columns], predicted)


@pytest.mark.parametrize("release", ["70a4a54", "8dc5720"])
def test_released_areas_which_hold_no_graph_are_simulated_on_that_of_their_options(shared, release):
    fitted, table = (
        sn.load(shared / f"released/{release}/lip.nc"),
        pd.read_csv(shared / "data/scotland_lip.csv"),
    )
    draws = fitted.simulate(table.assign(aff=0, expected=1), scale="link")
    effects = draws - draws.mean(axis=1, keepdims=True)
    ends = pd.Index(table["id"].astype(str)).get_indexer(np.ravel(fitted.spec.neighbours)).reshape(-1, 2)
    assert np.corrcoef(effects.T)[ends[:, 0], ends[:, 1]].mean() > 0.2
    assert abs(effects.mean(axis=0)).max() < 0.2 < effects.std(axis=0).min()


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="truncated"):
        sn.load(saved)


def test_a_changed_byte_in_the_draws_is_refused(saved):
    with h5py.File(saved) as file:
        at = file["posterior/beta"].id.get_chunk_info(0).byte_offset
    content = bytearray(saved.read_bytes())
    content[at] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        sn.load(saved)


def test_newer_and_foreign_files_are_refused(saved):
    with h5py.File(saved, "r+") as file:
        file["sivi_numpyro"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="format version 99.*upgrade"):
        sn.load(saved)
    with h5py.File(saved, "r+") as file:
        del file["sivi_numpyro"]
    with pytest.raises(ValueError, match="not a fit saved by"):
        sn.load(saved)
    saved.write_text("x,y\n1,2\n")
    with pytest.raises(ValueError, match="not a NetCDF file"):
        sn.load(saved)


@pytest.mark.parametrize("text", [b'"text": "depth"', b'"text": "log(hours)"'])
def test_a_stored_formula_outside_the_listed_functions_is_refused_on_loading(saved, text):
    with h5py.File(saved, "r+") as file:
        description = file["sivi_numpyro/description"][...].tobytes().replace(text, b'"text": "print(depth)"')
        del file["sivi_numpyro/description"]
        file["sivi_numpyro/description"] = np.frombuffer(description, np.uint8)
    with pytest.raises(ValueError, match="print is not allowed"):
        sn.load(saved)


def test_a_failed_save_leaves_the_old_file(counts, saved, monkeypatch):
    before = saved.read_bytes()

    def disk_full(path, content):
        path.open("wb").close()
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", disk_full)
    with pytest.raises(OSError, match="No space"):
        counts.fitted.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
