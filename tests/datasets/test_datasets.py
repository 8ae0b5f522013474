import runpy
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
from builders import ROOT

from procti_jax import ProctiError
from procti_jax.data.gaps import last_and_linear
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Records, join
from procti_jax.data.windows import cut, tiles
from procti_jax.datasets import beijing, physionet, regimes, stock
from procti_jax.datasets.cache import cached
from procti_jax.evaluation.masking import mask_windows
from procti_jax.inference import simple_fills
from procti_jax.run import load_splits, open_benchmark


def config_of(name, path, protocol="measured", window=None):
    config = runpy.run_path(ROOT / "configs" / f"{name}.py")["get_config"]()
    config.data.update(path=str(path), protocol=protocol, window=window or config.data.window)
    return config


def parts(splits):
    return splits.train, splits.validation, splits.test


def write_stock(folder, rows=400):
    path = folder / "stock_data.csv"
    pd.DataFrame(np.arange(rows * 6.0).reshape(rows, 6), columns=stock.FEATURES).to_csv(path, index=False)
    return path


def write_owned(name, folder):
    """Files whose every value is the number of their station, patient or person."""
    if name == "beijing":
        for number, station in enumerate(["Shunyi", "Gucheng", "Wanshouxigong", "Tiantan", "Dongsi", "Wanliu"]):
            frame = pd.DataFrame(number, range(12), beijing.FEATURES)
            frame = frame.assign(year=2013, month=3, day=1, hour=range(12), station=station)
            frame.to_csv(folder / f"PRSA_Data_{station}.csv", index=False)
    elif name == "gait":
        for person in range(20):
            for walk in range(2):
                rows = f"{','.join([str(person)] * 6)}\n" * 10
                (folder / f"T{walk}_ID{person:06}_Center_seq0.csv").write_text("rows: 10\ncols: 6\n" + rows)
    else:
        with zipfile.ZipFile(folder / "training_setA.zip", "w") as archive:
            for patient in range(20):
                frame = pd.DataFrame(float(patient), range(10), ["HR", "O2Sat", "SBP", "MAP", "Resp"])
                frame.iloc[:2, 1] = np.nan
                frame = frame.assign(HospAdmTime=0, ICULOS=range(10), SepsisLabel=0)
                archive.writestr(f"training/p{patient:06}.psv", frame.to_csv(sep="|", index=False, na_rep="NaN"))


@pytest.mark.parametrize("name", ["beijing", "gait", "physionet"])
def test_splits_share_no_owner(name, tmp_path):
    write_owned(name, tmp_path)
    tests = []
    for seed in (1, 2):
        owners = [set(part.values[:, 0]) for part in parts(load_splits(config_of(name, tmp_path, window=8).data, seed))]
        assert sum(map(len, owners)) == len(set.union(*owners)) == (6 if name == "beijing" else 20)
        tests.append(owners[2])
    assert tests[0] == tests[1] == {0, 1} if name == "beijing" else tests[0] != tests[1]


def test_physionet_reads_folders_as_it_reads_zips_and_fills_within_a_stay(tmp_path):
    write_owned("physionet", tmp_path)
    zipped = load_splits(config_of("physionet", tmp_path, window=8).data, 1).train.values
    zipfile.ZipFile(tmp_path / "training_setA.zip").extractall(tmp_path)
    np.testing.assert_array_equal(load_splits(config_of("physionet", tmp_path, window=8).data, 1).train.values, zipped)
    published = load_splits(config_of("physionet", tmp_path, "published", 8).data, 1).train.values
    assert np.isnan(zipped).any() and (published[:, 1] == published[:, 0]).all()


@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S"])
def test_either_jena_file_and_its_sentinel(layout, tmp_path):
    times = pd.date_range("2009-02-01", periods=700, freq="10min")
    pd.DataFrame({"date": times.strftime(layout), "wv": [-9999, *range(699)]}).to_csv(
        tmp_path / "weather.csv", index=False
    )
    measured, published = (load_splits(config_of("weather", tmp_path, p, 8).data, 1) for p in ("measured", "published"))
    assert np.isnan(measured.train.values[0, 0]) and published.train.values[0, 0] == -9999
    assert [len(part.values) for part in parts(published)] == [4 * 96, 96, 2 * 96]
    assert measured.train.seconds[1] == times[1].timestamp()


def test_bad_data_files_are_named(tmp_path):
    with pytest.raises(ProctiError, match=f"Get it from https.*put it in {tmp_path}"):
        load_splits(config_of("stock", tmp_path).data, 1)
    path = write_stock(tmp_path, rows=100)
    with pytest.raises(ProctiError, match="validation split of stock is too short for one window"):
        load_splits(config_of("stock", tmp_path).data, 1)
    path.write_text(path.read_text()[:-20])
    with pytest.raises(ProctiError, match="stock_data.csv is damaged or cut short: line 101"):
        load_splits(config_of("stock", tmp_path).data, 1)
    write_owned("physionet", tmp_path)
    (archive := tmp_path / "training_setA.zip").write_bytes(archive.read_bytes()[:-200])
    with pytest.raises(ProctiError, match="training_setA.zip is damaged"):
        load_splits(config_of("physionet", tmp_path).data, 1)


def test_cache_is_used_until_the_file_changes_or_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("PROCTI_CACHE_DIR", str(tmp_path / "cache"))
    reads = []

    def rows():
        return len(
            cached("stock", [tmp_path / "stock_data.csv"], lambda f: reads.append(f) or stock.read(f)).series.values
        )

    write_stock(tmp_path, 10)
    assert (rows(), rows(), len(reads)) == (10, 10, 1)
    next((tmp_path / "cache").rglob("*.npz")).write_bytes(b"PK\x03\x04")
    assert (rows(), len(reads)) == (10, 2)
    write_stock(tmp_path, 11)
    assert rows() == 11


def test_physionet_2012_keeps_each_hours_last_value_and_its_folds_test_every_stay_once(tmp_path, caplog):
    with tarfile.open(tmp_path / "set-a.tar.gz", "w:gz") as archive:
        for stay in range(20):
            lines = ["Time,Parameter,Value", "00:00,Weight,70", "01:05,HR,1", f"01:59,HR,{stay}", "48:00,HR,9"]
            (path := tmp_path / "stay").write_text("\n".join([*lines, *(f"{hour}:00,pH,7" for hour in range(2, 11))]))
            archive.add(path, f"set-a/{100 + stay}.txt")
    config, tested = config_of("physionet2012", tmp_path), []
    for seed in range(1, 6):
        splits = load_splits(config.data, seed)
        rates = [part.values[1::48, splits.features.index("HR")].tolist() for part in parts(splits)]
        assert list(map(len, rates)) == [14, 2, 4] and sorted(sum(rates, [])) == list(range(20))
        tested += rates[2]
    assert sorted(tested) == list(range(20)) and "Only 20 of the 4,000 records" in caplog.text
    masked = mask_windows(config, splits, Scaler.fit(splits.train), 1)
    windows = cut(masked.series, masked.spans, 48)
    assert [windows.targets(scenario.keep).sum(axis=(1, 2)).tolist() for scenario in masked.scenarios] == [
        [1] * 4,
        [5] * 4,
        [9] * 4,
    ]


def test_scaler_handles_constant_and_empty_features():
    scaler = Scaler.fit(join([np.array([[1, 0.1, np.nan], [np.nan, 0.1, np.nan], [5, 0.1, np.nan]])]))
    np.testing.assert_allclose([scaler.mean, scaler.deviation], [[3, 0.1, 0], [2, 1, 1]])


def test_the_known_optimum_is_calibrated_and_finds_the_regime():
    model, generator = regimes.mixture(16), np.random.default_rng(0)
    series, truth = model.draw(generator, 300)
    found, errors, fills = [], [], []
    for window, regime in zip(series.values.reshape(300, 16, 4), truth, strict=True):
        visible = generator.random(window.shape) > 0.5
        odds, means = model.posterior(window, visible)
        np.testing.assert_allclose(means[regime][visible], window[visible], atol=1e-8)
        found.append(odds.argmax() == regime)
        errors += list((window - means[regime])[~visible])
        fills += list(means[regime][~visible])
    assert np.mean(found) > 0.95 and abs(np.corrcoef(errors, fills)[0, 1]) < 0.04


@pytest.mark.parametrize(
    ("name", "protocol", "counts", "linear"),
    [
        ("stock", "measured", [53, 11, 11], 0.118),
        ("beijing", "published", [2649, 683, 657], 0.271),
        ("weather", "measured", [384, 82, 82], 0.072),
        ("weather", "published", [383, 82, 83], 0.056),
        ("gait", "measured", None, 0.598),
        ("physionet", "measured", None, 0.337),
        ("physionet", "published", None, 0.1196),
    ],
)
def test_real_data_has_the_known_windows_and_linear_error(name, protocol, counts, linear, reference):
    config = config_of(name, reference(f"data/{name.replace('gait', 'gait_hapt')}"), protocol)
    benchmark, errors = open_benchmark(config.data), []
    for seed in (1, 2, 3):
        splits = benchmark.splits(seed)
        masked = mask_windows(config, splits, Scaler.for_splits(splits), seed)
        windows = cut(masked.series, masked.spans, config.data.window)
        for scenario in masked.scenarios[:4]:
            error = simple_fills.linear(windows.hide(scenario.keep)) - windows.values
            errors.append(np.abs(error)[windows.targets(scenario.keep)].mean())
    assert counts in (None, [len(tiles(part.lengths, config.data.window)) for part in parts(splits)])
    assert np.mean(errors) == pytest.approx(linear, rel=0.06)
    if (name, protocol) == ("physionet", "published"):
        # These are the authors' own masks and units, so the figure is exact.
        assert np.mean(errors[:4]) == pytest.approx(0.119, abs=5e-4)


def test_published_physionet_is_scaled_by_the_measurements_in_its_training_windows():
    # Each stay measures 0 and 2 in its one window, and 100 after it. Filled, it would be nearly all 2.
    stay = np.full((100, 5), np.nan)
    stay[0], stay[1], stay[98] = 0, 2, 100
    records = Records(join([stay] * 20), ("HR", "O2Sat", "SBP", "MAP", "Resp"), tuple(map(str, range(20))))
    splits = physionet.split(records, "published", 1)
    assert (splits.train.values[1:98] == 2).all()
    np.testing.assert_array_equal([*Scaler.for_splits(splits)[:2], *splits.scoring_units], np.ones((4, 5)))


def test_gaps_are_carried_within_each_series():
    series = join([np.array([[np.nan, np.nan], [1, np.nan], [np.nan, np.nan]]), np.array([[np.nan, 3], [2, np.nan]])])
    np.testing.assert_array_equal(last_and_linear(series.values, series.lengths)[0], [[1, np.nan]] * 3 + [[2, 3]] * 2)


def test_published_beijing_is_scored_on_both_kinds_of_mask(tmp_path):
    write_owned("beijing", tmp_path)
    config = config_of("beijing", tmp_path, "published", 10)
    splits = load_splits(config.data, 1)
    scenarios = mask_windows(config, splits, Scaler.for_splits(splits), 1).scenarios
    hidden = {(mask, level): set((~keep).sum(axis=1).ravel()) for mask, level, keep in scenarios}
    assert hidden["exact_count", 0.3] == {3} and len(hidden["markov", 0.3]) > 3


@pytest.mark.parametrize(
    ("name", "windows", "features", "batch"),
    [("beijing", [3068, 657, 658], 11, 16), ("physionet", [662, 130, 141], 5, 64), ("weather", [383, 82, 83], 21, 64)],
)
def test_the_feature_drop_experiment_has_its_own_data(name, windows, features, batch, reference):
    config = config_of(f"{name}_drops", reference(f"data/{name}"), "published_drops")
    splits = load_splits(config.data, 1)
    assert [len(tiles(part.lengths, 96)) for part in parts(splits)] == windows
    assert (len(splits.features), config.train.batch_size, config.model.width) == (features, batch, 128)


def test_stocks_published_protocol_has_the_authors_units_split_and_masks(reference):
    config = config_of("stock", reference("data/stock"), "published")
    rows, splits = pd.read_csv(reference("data/stock/stock_data.csv")).to_numpy(), load_splits(config.data, 1)
    scaler = Scaler.for_splits(splits)
    np.testing.assert_allclose([scaler.deviation, splits.scoring_units[1]], [rows[:2544].std(axis=0)] * 2)
    np.testing.assert_allclose(splits.test.values, rows[3132:])
    first_states = np.random.RandomState(1 + 999 + 100 + 200_000).rand(11, 6, 49)[..., 0] < 0.9
    np.testing.assert_array_equal(mask_windows(config, splits, scaler, 1).scenarios[0].keep[:, 0], first_states)
