"""The Imputer among other libraries: their tables come back as they went in, and labels follow their data."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from builders import sensors
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from procti_jax import Imputer

pytestmark = pytest.mark.usefixtures("one_fold")
TRUTH, GAPPY = sensors(rows=80)


@pytest.fixture(scope="module")
def expected():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("procti_jax.filler.validate.validation._MOST_FOLDS", 1)
        return Imputer().fit_transform(GAPPY)


def test_scikit_learns_own_checks(monkeypatch):
    # One rehearsal for each of their many small fits is enough.
    monkeypatch.setattr("procti_jax.filler.validate.validation._MOST_FOLDS", 1)
    results = check_estimator(Imputer(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 35


def test_labels_follow_their_data_under_set_output(expected):
    pipeline = make_pipeline(Imputer(), LinearRegression()).set_output(transform="pandas").fit(GAPPY, TRUTH["pressure"])
    shuffled = GAPPY.iloc[:, ::-1].assign(extra=1.5)
    pd.testing.assert_frame_equal(pipeline[0].transform(shuffled), expected)
    np.testing.assert_array_equal(pipeline.predict(shuffled), pipeline.predict(GAPPY))


def test_names_are_as_scikit_learns_imputers_have_them():
    pipeline = make_pipeline(StandardScaler(), Imputer()).fit(GAPPY)
    assert not hasattr(pipeline[1], "feature_names_in_")
    assert list(pipeline[1].get_feature_names_out()) == ["x0", "x1", "x2"]
    assert list(pipeline.get_feature_names_out()) == list(GAPPY)
    named = Imputer().fit(GAPPY.reset_index(drop=True))
    np.testing.assert_array_equal(named.transform(GAPPY.to_numpy()), named.transform(GAPPY.reset_index(drop=True)))


def test_one_row_with_none_gets_a_float_and_another_step_an_error(caplog):
    imputer = Imputer().fit(GAPPY)
    row = pd.DataFrame({"temperature": [None], "pressure": [1008.0], "count": [10]}, TRUTH.index[-1:])
    assert imputer.transform(row)["temperature"].dtype == float and not caplog.text
    with pytest.raises(ValueError, match="fitted on steps of 1:00:00"):
        imputer.transform(GAPPY.set_axis(pd.date_range("2022", periods=80)))


def test_one_later_row_is_read_as_the_fitted_table_was():
    wide = pd.concat([TRUTH.assign(place="a"), (TRUTH + 500).assign(place="b")]).reset_index()
    table = wide.melt(["time", "place"], var_name="parameter").assign(
        time=lambda t: t["time"].dt.strftime("%d/%m/%Y %H:%M")
    )
    table.loc[:3, "value"] = -9999
    row = pd.DataFrame({"time": ["01/02/2021 05:00"], "place": "b", "parameter": "temperature", "value": -9999.0})
    assert 490 < Imputer(na_values="auto").fit(table).transform(row)["value"][0] < 510


def test_sparse_columns_periods_and_integer_ids(expected):
    sparse = Imputer().fit_transform(GAPPY.astype(pd.SparseDtype(float)))
    pd.testing.assert_frame_equal(sparse, expected.astype(pd.SparseDtype(float)))
    periods = GAPPY.to_period().reset_index()
    pd.testing.assert_frame_equal(Imputer().fit_transform(periods), expected.to_period().reset_index())
    panel = Imputer().fit_transform(pd.concat({7: GAPPY, 9: TRUTH + 100}))
    assert (panel.loc[7] - TRUTH).abs().max(axis=None) < 20


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow(convert, expected):
    given = convert(GAPPY.reset_index())
    result = Imputer().impute(given)
    assert type(result.filled) is type(result.mask) is type(given) and result.filled.schema == given.schema
    pd.testing.assert_frame_equal(result.filled.to_pandas(), expected.reset_index())
    assert result.mask.to_pandas().equals(GAPPY.reset_index().notna())


def test_xarray(expected):
    xarray = pytest.importorskip("xarray", reason="xarray is optional")
    dataset = xarray.Dataset.from_dataframe(GAPPY).assign_attrs(title="t").assign(height=2.0)
    xarray.testing.assert_identical(
        Imputer().fit_transform(dataset),
        xarray.Dataset.from_dataframe(expected).assign_attrs(title="t").assign(height=2.0),
    )
    array = xarray.DataArray(GAPPY.rename_axis(columns="sensor"), attrs={"units": "mixed"}).T
    filled = Imputer().fit_transform(array)
    xarray.testing.assert_identical(filled.where(array.notnull()), array)
    assert np.abs(filled.to_numpy().T - TRUTH.to_numpy()).mean() < 0.3


def test_a_count_stays_a_count_when_it_grows_to_the_size_of_a_date(caplog):
    frame = GAPPY.reset_index(drop=True)
    filled = Imputer().fit(frame.assign(time=range(80))).transform(frame.assign(time=range(40_000, 40_080)))
    assert filled.notna().all(axis=None) and not caplog.text


def test_arrow_backed_text_holds_the_time_and_the_ids():
    text = (
        pd.concat(sensors(40, seed)[1].assign(site=f"s{seed}") for seed in (0, 1))
        .sample(frac=1, random_state=0)
        .to_csv()
    )
    arrow, plain = (pd.read_csv(io.StringIO(text), **how) for how in ({"dtype_backend": "pyarrow"}, {}))
    filled = Imputer().fit_transform(arrow)
    assert filled.dtypes.equals(arrow.dtypes)
    np.testing.assert_allclose(filled["pressure"].astype(float), Imputer().fit_transform(plain)["pressure"])


def test_columns_in_another_order_get_a_warning():
    table = sensors(40)[1]
    with pytest.warns(UserWarning, match="set_output"):
        Imputer().fit(table).transform(table.iloc[:, ::-1])


@pytest.mark.parametrize("time", [None, "step"])
def test_an_xarrays_time_is_the_one_named_or_else_its_dates(time):
    import xarray

    line = np.arange(20.0) + np.array([0, 90, 30] * 7)[:20, None]
    truth = line.T if time else line
    gappy = truth.copy()
    gappy[7, 7] = np.nan
    places = {"step": pd.to_timedelta(range(20), "h"), "time": pd.date_range("2024", periods=20)}
    shared = ("step" if time else "time", np.where(np.arange(20) == 3, np.nan, np.arange(20.0)))
    filled = Imputer(time=time).fit_transform(xarray.Dataset({"x": (tuple(places), gappy), "shared": shared}, places))
    assert filled["x"][7, 7] == pytest.approx(truth[7, 7], abs=1) and filled["shared"].values.tolist() == [*range(20)]


def test_an_interval_stays_within_a_small_integer_type():
    values = pd.Series(np.random.default_rng(0).integers(200, 256, 60), dtype="UInt8").mask(np.arange(60) == 30)
    assert Imputer().impute(values).interval(0.999)[1][30] == 255
