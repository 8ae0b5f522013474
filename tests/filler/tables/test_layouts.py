"""Any table is read by saying where it is. Doubt ends in a refusal whose advice works, and no output is lost."""

import io
import os
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from builders import read_table, sensors

from procti_jax import Imputer, ProctiError, make_config
from procti_jax.filler.launcher.table_dataset import read_records

pytestmark = pytest.mark.usefixtures("one_fold")
TRUTH, GAPPY = sensors(96)
ROWS = GAPPY.to_csv(header=False)


def advice(procti, name="in.csv"):
    said = procti("impute", name, "-o", "out" + Path(name).suffix, code=2).err
    return said, shlex.split(said.rpartition(", add ")[2])


def only_gaps_differ(before, after):
    pairs = zip(*(Path(name).read_text().splitlines() for name in (before, after)), strict=True)
    return all(a == b or not a for old, new in pairs for a, b in zip(old.split(","), new.split(","), strict=True))


LAYOUTS = {
    "a header of four lines": (
        "Downloaded: 2021/02/05\n\n,Town,Town,Town\nDate,Air,Air,Air\n,,,\n,warmth,pressure,\n" + ROWS,
        "--header 3:6",
    ),
    "a short table first": (
        "Kind,From,Minutes,Score,Awake\n" + "REST,14/03/2021,464.4,1,3\n" * 12 + "\n-- Epochs --\ntime,a,b,c\n" + ROWS,
        "--header 16 --rows 17:112",
    ),
    "a short table last": (f"time,a,b,c\n{ROWS}\nday,low,high,mean\n2021-01-13,1,2,3\n", "--header 1 --rows 2:97"),
}


@pytest.mark.parametrize("case", LAYOUTS)
@pytest.mark.parametrize("ending", [".csv", ".xlsx"])
def test_a_layout_is_read_or_refused_with_flags_that_read_it(case, ending, procti):
    text, flags = LAYOUTS[case]
    Path("in.csv").write_text(text)
    if ending == ".xlsx":
        pd.DataFrame([line.split(",") for line in text.splitlines()]).to_excel("in.xlsx", header=False, index=False)
    command = "impute", f"in{ending}", "-o", f"out{ending}", "--cells=cells.csv"
    said = procti(*command, *flags.split()).out
    assert f"Filled {GAPPY.isna().sum().sum()} cells and left 0 empty, in 96 rows" in said
    assert "96 rows in lines" in said and "step 1:00:00; 1 series" in said
    assert ending != ".csv" or only_gaps_differ("in.csv", "out.csv")
    expected = Imputer().fit_transform(GAPPY).to_numpy()[GAPPY.isna()]
    np.testing.assert_allclose(pd.read_csv("cells.csv")["value"], expected)
    if case == "a short table last":
        assert advice(procti, f"in{ending}")[1] == flags.split()


def test_header_lines_are_not_dropped_and_an_added_row_gets_no_mark(procti):
    head = "Saved: 2021/02/05\n\n,Town,Town,Town\nDate,Heat(C),Heat(C),Heat(C)\n,,,\n,,quality,series no\n"
    days = pd.date_range("2021-01-01", periods=60).delete(30)
    Path("in.csv").write_text(head + "".join(f"{day:%Y/%m/%d},{9 + day.day % 7}.5,8,1\n" for day in days))
    said, flags = advice(procti)
    assert "4: Date | Heat(C)" in said and flags == ["--header", "3:6"]
    procti("impute", "in.csv", "-o", "out.csv", "--cells=cells.csv", *flags)
    assert pd.read_csv("cells.csv")["column"].tolist() == ["Town Heat(C)"]
    assert Path("out.csv").read_text().splitlines()[36].split(",")[2] == ""
    assert "'column1'" in procti("inspect", "in.csv", "--header=none").out


def test_one_tables_header_is_not_laid_over_another(procti):
    summary = '"Day","No","Kind","Minutes","Score"\n' + '"2021-03-14","1","REST","464.4","3"\n' * 40
    Path("in.csv").write_text(f'{summary}\n"-- Epochs --"\ntime,a,b,c\n{ROWS}')
    said, flags = advice(procti)
    assert "44: time | a | b | c" in said and flags == ["--header", "44", "--rows", "45:140"]
    procti("impute", "in.csv", "-o", "out.csv", *flags)
    assert only_gaps_differ("in.csv", "out.csv") and pd.read_csv("out.csv", skiprows=43).notna().all(axis=None)
    settings = make_config("tuned").data.read
    settings.update(header="44", rows="45:")
    assert read_records(Path("in.csv"), settings).features == ("a", "b", "c")


def test_some_rows_keep_the_header_above_them(tmp_path):
    table = read_table(tmp_path, GAPPY.to_csv(), rows="50:80")
    assert (list(table.columns), len(table.values)) == (list(GAPPY), 31)


@pytest.mark.parametrize("flags", ["--header=x", "--rows=9:2", "--header=999", "--header=5 --rows=3:9", "--rows=0:"])
def test_lines_that_are_not_there_are_refused(flags, procti):
    assert "--" in procti("inspect", "in.csv", *flags.split(), code=2).err


@pytest.mark.parametrize("separator", [" ", ";"])
def test_comments_may_outnumber_the_rows(separator, tmp_path):
    notes = "".join(f"# Note {n}: parts per trillion, as of 2003\n#\n" for n in range(60))
    rows = "".join(f"2003 4 {day} {87 + day / 9:.2f} 0.5{day % 3}\n" for day in range(10, 25))
    table = read_table(tmp_path, notes + f"year month day gas spread\n{rows}".replace(" ", separator))
    assert table.values.shape == (15, 2)


def across(unit):
    step, first, label = {
        "hour": ("h", "%Y/%m/%d", lambda time: time.strftime("%H")),
        "30min": ("30min", "%Y-%m-%d", lambda time: time.strftime("%H:%M")),
        "day": ("D", "%Y-%m", lambda time: time.day),
        "month": ("MS", "%Y", lambda time: time.month),
    }[unit]
    count = {"hour": 240, "30min": 240, "day": 365, "month": 240}[unit]
    times, (truth, gappy) = pd.date_range("2001-01-01", periods=count, freq=step), sensors(count)
    index = pd.MultiIndex.from_arrays(
        [times.strftime(first), label(times)], names=["year" if unit == "month" else "date", None]
    )
    return [
        one.set_axis(index)[["temperature", "pressure"]].rename_axis(columns="item").stack().unstack(1)
        for one in (truth, gappy)
    ]


@pytest.mark.parametrize("unit", ["hour", "30min", "day", "month"])
def test_times_across_are_refused_and_then_read_as_one_series_of_each_variable(unit, procti):
    truth, gappy = across(unit)
    gappy.to_csv("in.csv")
    assert advice(procti)[1] == ["--time-across", unit]
    procti("impute", "in.csv", "-o", "out.csv", "--time-across", unit)
    filled = pd.read_csv("out.csv", index_col=[0, 1])
    assert only_gaps_differ("in.csv", "out.csv") and (filled.isna().to_numpy() == truth.isna().to_numpy()).all()
    assert np.nanmean(np.abs(filled.to_numpy() - truth.to_numpy())[gappy.isna()]) < 0.5
    np.testing.assert_allclose(Imputer(time_across=unit).fit_transform(pd.read_csv("in.csv")).iloc[:, 2:], filled)
    assert f"{len(gappy)} rows" in procti("inspect", "in.csv", "--time-across=none").out


def test_numbered_sensors_are_an_ordinary_table(tmp_path):
    for step, count in (("h", 24), ("D", 8)):
        frame = pd.DataFrame(np.random.default_rng(0).random((30, count)), pd.date_range("2021", periods=30, freq=step))
        assert len(read_table(tmp_path, frame.to_csv()).columns) == count


@pytest.mark.parametrize("flags", [[], ["--time=Date,Time", "--time-format=%d.%m.%Y %H:%M:%S.%f"]])
def test_a_clock_without_leading_zeros(flags, procti):
    times = pd.date_range("2022-03-21 11:59:00.5", periods=96, freq="2s")
    stamps = {"Date": "21.3.2022", "Time": [f"{time.hour}:{time.minute}:{time.second}.500" for time in times]}
    pd.concat([pd.DataFrame(stamps), GAPPY.reset_index(drop=True)], axis=1).to_csv("in.csv", index=False)
    assert "step 0:00:02; 1 series" in procti("impute", "in.csv", "-o", "out.csv", *flags).out
    assert only_gaps_differ("in.csv", "out.csv")


@pytest.mark.parametrize(
    "layout",
    ["%H:%M %d/%m/%Y", "%Y day %j %Hh", "%c", "%I%p %A %d %B %y", "%Y-%m-%d %M:%H", "%d.%m.%Y|%H-%M", "%Y%m%d|%H%M"],
)
def test_any_format_of_strptime_is_taken_and_written(layout, procti):
    stamps = pd.Series(TRUTH.index.strftime(layout)).str.split("|", expand=True).add_prefix("t")
    table = pd.concat([stamps, TRUTH.reset_index(drop=True)], axis=1)
    table.drop(40).to_csv("in.csv", index=False)
    flags = f"--time={','.join(stamps)}", f"--time-format={layout.replace('|', ' ')}"
    assert "step 1:00:00" in procti("impute", "in.csv", "-o", "out.csv", *flags).out
    assert pd.read_csv("out.csv", dtype=str)[list(stamps)].to_numpy().tolist() == stamps.to_numpy().tolist()


def test_the_levels_of_an_index_tell_series_and_steps():
    generator = np.random.default_rng(0)
    truth = pd.concat({n: pd.Series(100 * n + generator.normal(0, 0.2, 20 + 30 * n).cumsum()) for n in range(4)})
    gappy = truth.mask(truth.index.get_level_values(1) % 19 == 0)
    assert (Imputer().fit_transform(gappy) - truth).abs().max() < 1.5


def test_blank_rows_at_the_end_are_counted_and_filled_on_request(procti):
    Path("in.csv").write_text(TRUTH.to_csv(index=False) + ",,\n" * 5)
    assert "Filled 0 cells and left 15 empty" in procti("impute", "in.csv", "-o", "out.csv").out
    assert "Filled 15 cells" in procti("impute", "in.csv", "-o", "out.csv", "--extrapolate").out


def test_a_time_that_every_series_skips_is_named_and_can_be_left_out(procti):
    table = pd.concat({"a": TRUTH.drop(TRUTH.index[[9, 40]]), "b": TRUTH.drop(TRUTH.index[40]) + 1}, names=["ticker"])
    table.to_csv("in.csv")
    said = procti("impute", "in.csv", "-o", "out.csv").err
    assert "No series has a row at '2021-01-14T16:00'" in said
    procti("impute", "in.csv", "-o", "out.csv", *said.rpartition(", add ")[2].split())
    assert len(pd.read_csv("out.csv")) == len(table) + 1


def test_text_that_unpacks_past_the_limit_is_refused_unread(procti, monkeypatch):
    notes = pa.DictionaryArray.from_arrays(np.zeros(20_000, np.int32), ["x" * 100_000])
    pyarrow.parquet.write_table(pa.table({"a": np.zeros(20_000), "note": notes}), "in.parquet", store_schema=False)
    assert "more than the limit" in procti("inspect", "in.parquet", code=2).err


def test_one_column_never_brings_down_the_rest(procti, reference):
    path = reference("cases/files/noaa_five_reports.csv.gz")
    said = procti(
        "impute", path, "-o", "out.csv", "--columns=HourlyDryBulbTemperature,AWND,CDSD,Sunrise,HourlyWindSpeed"
    )
    assert "Filled 0 " not in said.out and "nan" not in said.out


@pytest.mark.parametrize(
    "flags",
    [
        "--with=other.csv -o other.csv --overwrite",
        "--history=other.csv -o other.csv --overwrite",
        "--model=m -o out.csv --cells=m/manifest.json",
        "--model=m -o out.csv --report=m/arrays.npz",
    ],
)
def test_no_output_destroys_an_input(flags, procti):
    GAPPY.to_csv("other.csv")
    Imputer().fit(GAPPY).save("m")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert "Choose another path" in procti("impute", "in.csv", *flags.split(), code=2).err
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}


def test_an_earlier_output_in_a_models_folder_is_replaced_wherever_that_lies(procti):
    Imputer().fit(GAPPY).save("checkpoints/m")
    GAPPY.to_csv("in.csv")
    (output := Path("checkpoints/m/out.csv")).write_text("earlier")
    procti("impute", "in.csv", "--model=checkpoints/m", "-o", output, "--overwrite")
    assert pd.read_csv(output).notna().all(axis=None)


@pytest.mark.parametrize("stuck", ["out.csv", "cells.csv"])
def test_a_run_replaces_all_of_its_outputs_or_none(stuck, procti, monkeypatch):
    for name in ("out.csv", "cells.csv"):
        Path(name).write_text("old")

    def replace(source, target, replace=os.replace):
        if Path(target).name == stuck:
            raise PermissionError(1, "Operation not permitted")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace)
    assert stuck in procti("impute", "in.csv", "-o", "out.csv", "--cells=cells.csv", "--intervals=new.csv", code=2).err
    assert {path.name: path.read_text() for path in Path().iterdir() if path.name != "in.csv"} == dict.fromkeys(
        ("out.csv", "cells.csv"), "old"
    )


def test_the_other_outputs_are_written_when_the_reader_of_a_pipe_has_gone(procti):
    command = [sys.executable, "-m", "procti_jax.cli", "impute", "in.csv", "-o", "-", "--cells=cells.csv"]
    reader, writer = os.pipe()
    os.close(reader)
    subprocess.run(command, stdout=writer, stderr=subprocess.DEVNULL, check=True)
    os.close(writer)
    assert len(pd.read_csv("cells.csv")) > 50


def test_the_record_is_zipped_and_has_each_cell_as_it_was_written(procti):
    table = TRUTH.astype(object)
    table.iloc[20, 1], table.iloc[50:56, 0] = "<0.5", 7999
    table.to_csv("in.csv")
    procti("impute", "in.csv", "-o", "out.csv", "--outliers=replace", "--max-gap=3", "--cells=cells.csv.zip")
    with zipfile.ZipFile("cells.csv.zip") as archive:
        cells = pd.read_csv(io.BytesIO(archive.read("cells.csv")))
    assert cells[["status", "original"]].drop_duplicates().to_numpy().tolist() == [
        ["replaced", "<0.5"],
        ["suspect", "7999"],
    ]
    assert (pd.read_csv("out.csv")["temperature"] == 7999).sum() == (cells["status"] == "suspect").sum() == 6


def test_a_period_of_too_many_rows_is_refused():
    with pytest.raises(ProctiError, match="not a period"):
        Imputer().impute(GAPPY).totals(10**20)
