"""The output, the summary, the marks and the lists all say what the record of cells says, in every format."""

import bz2
import gzip
import re
import resource
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from builders import sensors

from procti_jax import Imputer

pytestmark = pytest.mark.usefixtures("one_fold")
EXACT = {"float_precision": "round_trip"}
FORMATS = {
    "csv": (lambda frame, path: frame.to_csv(path, index=False), lambda path: pd.read_csv(path, **EXACT)),
    "tsv.gz": (
        lambda frame, path: frame.to_csv(path, index=False, sep="\t", decimal=","),
        lambda path: pd.read_csv(path, sep="\t", decimal=",", **EXACT),
    ),
    "xlsx": (lambda frame, path: frame.to_excel(path, index=False), pd.read_excel),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "json": (
        lambda frame, path: frame.to_json(path, orient="records", date_format="iso"),
        lambda path: pd.read_json(path, precise_float=True),
    ),
    "jsonl": (
        lambda frame, path: frame.to_json(path, orient="records", date_format="iso", lines=True),
        lambda path: pd.read_json(path, lines=True, precise_float=True),
    ),
    "nc": (
        lambda frame, path: frame.set_index("time").to_xarray().to_netcdf(path),
        lambda path: xr.load_dataset(path).to_dataframe().reset_index(),
    ),
}


def by_time(frame):
    return frame.set_index(pd.to_datetime(frame["time"]).dt.as_unit("us")).drop(columns="time").astype(float)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_reading_comes_out_as_it_went_in_and_a_fill_as_it_was_made(suffix, seed, procti):
    generator, (write, read) = np.random.default_rng(seed), FORMATS[suffix]
    frame = sensors(120, seed)[1]
    frame["pressure"] = (frame["pressure"] + generator.random(120)).round(generator.integers(3, 9))
    frame.iloc[39:42, 0], frame.iloc[70:80, 2] = [1.0, 900, 1.0], np.nan
    write(frame.drop(frame.index[[20, 21, 90]]).reset_index(), f"in.{suffix}")
    flags = "--max-gap=6", "--cells=cells.parquet", "--intervals=i.parquet", "--outliers=replace" * seed or "--seed=1"
    said = procti("impute", f"in.{suffix}", "-o", f"out.{suffix}", *flags).out

    cells, after = pd.read_parquet("cells.parquet"), by_time(read(f"out.{suffix}"))
    expected = by_time(read(f"in.{suffix}")).reindex(after.index)
    made = cells[cells["status"].isin(["filled", "replaced"])]
    for cell in made.itertuples():
        expected.loc[after.index[cell.row], cell.column] = cell.value
    pd.testing.assert_frame_equal(after, expected, check_exact=True)
    assert len(after) == 120 and after.isna().sum().sum() == (cells["status"] == "empty").sum() >= 10
    assert f"Filled {len(made)} cells and left {after.isna().sum().sum()} empty" in said
    assert cells.query("original == 900")["status"].tolist() == ["replaced" if seed else "suspect"]
    assert pd.read_parquet("i.parquet").equals(
        made[["row", "time", "column", "value", "lower", "upper"]].reset_index(drop=True)
    )


def test_the_imputer_has_the_same_record_and_its_marks_agree():
    frame = sensors()[1]
    result = Imputer(mark=True, max_gap=1).impute(frame)
    cells = result.cells
    assert len(cells) == frame.isna().sum().sum() and (cells["status"] == "empty").equals(cells["gap"] > 1)
    for name, own in cells.query("status == 'filled'").groupby("column"):
        assert np.flatnonzero(result.filled[f"{name}_filled"]).tolist() == own["row"].tolist()


def test_a_spike_that_could_not_be_replaced_is_said_to_stay(procti):
    frame = sensors(missing=0)[1]
    frame.iloc[100:104, 0] = [900, np.nan, np.nan, np.nan]
    frame.to_csv("in.csv")
    said = procti("impute", "in.csv", "-o", "out.csv", "--outliers=replace", "--max-gap=2", "--cells=c.csv").out
    assert "They stay" in said and "more accurate" not in said and pd.read_csv("out.csv")["temperature"][100] == 900
    assert pd.read_csv("c.csv")["status"].tolist() == ["suspect", "empty", "empty", "empty"]


def test_a_sum_is_not_claimed_where_a_spike_breaks_it(procti):
    frame = sensors(missing=0)[1][["temperature", "pressure"]]
    frame["total"] = frame.sum(axis=1).round(2)
    frame.iloc[100] = [500, frame.iloc[100, 1], np.nan]
    frame.to_csv("in.csv")
    assert "except" in procti("impute", "in.csv", "-o", "out.csv").out


def test_gaps_in_a_boolean_or_a_category_are_named(caplog):
    frame = sensors()[1]
    warm = (frame["temperature"] > 0).astype("boolean").mask(frame["count"].isna())
    filled = Imputer().fit_transform(
        frame.assign(warm=warm, sky=warm.map({True: "sun", False: "fog"}).astype("category"))
    )
    for name in ("warm", "sky"):
        assert filled[name].notna().all() or repr(name) in caplog.text


def test_json_keeps_every_digit(procti):
    rows = [
        f'{{"t": {t}, "x": {"null" if t == 9 else t % 7 + 0.5}, "n": 12345678901234567890.1{t}}}' for t in range(60)
    ]
    Path("in.json").write_text("[" + ", ".join(rows).replace("}", ', "big": 1e400}', 1) + "]")
    procti("impute", "in.json", "-o", "out.json", "--columns=x")
    assert re.findall(r'"n": ([\d.]+)', Path("out.json").read_text()) == [
        f"12345678901234567890.1{t}" for t in range(60)
    ]
    assert "Infinity" not in Path("out.json").read_text()


def netcdf(values, units="hours since 2024-01-01", calendar="standard", **attributes):
    time = ("time", np.arange(len(values)), {"units": units, "calendar": calendar})
    xr.Dataset({"x": ("time", values, attributes)}, {"time": time}).to_netcdf(
        "in.nc", encoding={"x": {"_FillValue": None}}
    )


WAVE = (20 + 5 * np.sin(np.arange(120) / 4)).round(2)
AT_PEAK = np.isin(np.arange(120), (30, 31, 32, 33))


@pytest.mark.parametrize(
    ("code", "settings"),
    [
        (np.nan, {"units": "days since 2000-01-01", "calendar": "360_day"}),
        (np.nan, {"units": "days since 2000-01-01", "calendar": "noleap"}),
        (np.nan, {"units": "months since 2000-01-01"}),
        (-77.0, {"missing_value": [-77.0, -88.0]}),
        (9.969209968386869e36, {}),
        (61.0, {"valid_range": [0.0, 50.0]}),
    ],
)
def test_netcdf_is_read_as_the_cf_conventions_say(code, settings, procti):
    netcdf(np.where(AT_PEAK, code, WAVE), **settings)
    procti("impute", "in.nc", "-o", "out.nc")
    after = xr.load_dataset("out.nc", decode_cf=False)
    np.testing.assert_allclose(after["x"], WAVE, atol=0.6)
    assert after["time"].attrs["units"] == settings.get("units", "hours since 2024-01-01")


def test_a_fill_that_overflows_packed_integers_widens_them(procti):
    top = np.where(np.isclose(WAVE, 25, atol=0.4), np.nan, WAVE)
    scale = (np.nanmax(top) - 15) / 65_000
    packed = np.nan_to_num((top - 15) / scale - 32_300, nan=-32_768).round().astype("int16")
    netcdf(packed, scale_factor=scale, add_offset=15 + 32_300 * scale, missing_value=np.int16(-32_768))
    procti("impute", "in.nc", "-o", "out.nc")
    np.testing.assert_allclose(xr.load_dataset("out.nc")["x"], WAVE, atol=0.5)


def test_a_workbook_keeps_its_formulas_and_its_text_stays_text_in_a_csv(procti):
    frame = sensors(80)[1].reset_index().assign(note="=1+1")
    frame.assign(mean=[f"=AVERAGE(B{max(row - 3, 2)}:B{row})" for row in range(2, 82)]).to_excel("in.xlsx", index=False)
    book = openpyxl.load_workbook("in.xlsx")
    for cell in book.active["E"]:
        cell.data_type = "s"
    book.save("in.xlsx")
    procti("impute", "in.xlsx", "-o", "out.xlsx")
    assert [cell.value for cell in openpyxl.load_workbook("out.xlsx").active["F"]] == [
        cell.value for cell in book.active["F"]
    ]
    procti("impute", "in.xlsx", "-o", "out.csv")
    assert set(pd.read_csv("out.csv")["note"]) == {"'=1+1"}


def test_compressed_output_is_compressed_or_refused(procti):
    try:
        procti("impute", "in.csv", "-o", "out.csv.bz2", code=2)
    except AssertionError:
        assert bz2.decompress(Path("out.csv.bz2").read_bytes()).startswith(b"time,")
    else:
        assert not Path("out.csv.bz2").exists()


@pytest.mark.parametrize("paths", [("/dev/full", "keep.csv"), ("keep.csv", "/dev/full")])
def test_a_failure_replaces_nothing_and_names_the_file_that_failed(paths, procti):
    Path("keep.csv").write_text("mine")
    said = procti("impute", "in.csv", "-o", paths[0], "--intervals", paths[1], code=2).err
    assert "/dev/full" in said and "keep.csv" not in said and Path("keep.csv").read_text() == "mine"


def command(*arguments, limit=None, **more):
    def apply():
        resource.setrlimit(limit[0], (limit[1], limit[1]))

    line = [sys.executable, "-m", "procti_jax.cli", *arguments]
    return subprocess.run(line, capture_output=True, text=True, check=False, preexec_fn=limit and apply, **more)


def test_a_full_disk_is_named_for_a_workbook(procti):
    done = command("impute", "in.csv", "-o", "o.xlsx", limit=(resource.RLIMIT_FSIZE, 4096))
    assert done.returncode == 2 and "o.xlsx" in done.stderr and "Traceback" not in done.stderr
    assert [path.name for path in Path().iterdir()] == ["in.csv"]


def test_nothing_but_its_own_fill_replaces_an_input(procti):
    with zipfile.ZipFile("in.dat", "w") as archive:
        archive.write("in.csv")
        archive.writestr("README", "Mine.")
    assert "lost" in procti("impute", "in.dat", "-o", "in.dat", "--overwrite", code=2).err
    with Path("in.csv").open() as piped:
        assert "is the input" in command("impute", "-", "-o", "o.csv", "--intervals=in.csv", stdin=piped).stderr


@pytest.mark.parametrize(
    ("name", "line", "millions"), [("in.csv.gz", b"1,2\n", 225), ("in.jsonl.gz", b'{"a":1}\n', 60)]
)
def test_a_small_archive_of_a_huge_table_is_refused_within_six_gigabytes(name, line, millions, procti):
    Path(name).write_bytes(gzip.compress(line * 10**6) * millions)
    done = command("impute", name, "-o", "o.csv", limit=(resource.RLIMIT_AS, 6 * 2**30))
    assert done.returncode == 2 and "limit" in done.stderr, done.stderr


def test_what_a_killed_run_left_is_removed_and_its_old_model_found(procti):
    procti("fit", "in.csv", "--model=m")
    dead = subprocess.Popen(["true"])
    dead.wait()
    Path("m").rename(f".partial-{dead.pid}-previous-m")
    Path(f".partial-{dead.pid}-0a1b2c3d-out.csv").write_text("half")
    procti("impute", "in.csv", "-o", "out.csv", "--model=m")
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "m", "out.csv"]
