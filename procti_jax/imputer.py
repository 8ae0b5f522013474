"""The Python front door: a scikit-learn transformer that fills gaps."""

import logging
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from procti_jax.errors import ProctiError
from procti_jax.imputation import Data, Imputation
from procti_jax.tables.formats.frames import from_frame
from procti_jax.tables.options import ReadOptions
from procti_jax.tables.table import Table, understand

if TYPE_CHECKING:
    from procti_jax.filling.posterior import Belief
    from procti_jax.filling.table_model import TableModel

_log = logging.getLogger(__name__)
Names = str | Sequence[Any] | None


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills the gaps in a DataFrame, or in an array of [step, feature] or [series, step, feature].

    The arguments are the `procti` command's flags; docs/reference.md describes them. `bounds` maps a column
    to `(low, high)`, either of which may be None. No row is added, and the input is never changed.
    """

    def __init__(
        self,
        *,
        time: Names = None,
        id: Names = None,
        columns: Names = None,
        exclude: Names = None,
        na_values: Names = None,
        time_format: str | None = None,
        freq: str | None = None,
        max_gap: int | None = None,
        extrapolate: bool = True,
        bounds: Mapping[Any, Sequence[float | None]] | None = None,
        effort: str = "quick",
        steps: int = 0,
        seed: int = 0,
    ) -> None:
        self.time, self.id, self.columns, self.exclude, self.na_values = time, id, columns, exclude, na_values
        self.time_format, self.freq = time_format, freq
        self.max_gap, self.extrapolate, self.bounds = max_gap, extrapolate, bounds
        self.effort, self.steps, self.seed = effort, steps, seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def _read(self, data: Data) -> tuple[Table, Callable[[pd.DataFrame], Data]]:
        from procti_jax.filling.job import resolve_bounds

        for name, lowest in (("steps", 0), ("seed", 0), ("max_gap", 1)):
            value = getattr(self, name)
            if not (value is None and name == "max_gap") and not (
                isinstance(value, int | np.integer) and lowest <= value < 2**31
            ):
                raise ProctiError(f"{name} is {value!r}; it must be a whole number from {lowest}.")
        if self.effort not in ("quick", "thorough"):
            raise ProctiError(f"effort is {self.effort!r}; it must be 'quick' or 'thorough'.")
        frame, ids, restore = _as_frame(data)
        names = {key: _names(getattr(self, key)) for key in ("time", "id", "columns", "exclude", "na_values")}
        names["id"] = names["id"] or ids
        if not isinstance(data, pd.DataFrame | pd.Series) and not names["columns"]:
            # An array's columns have no names to hint at a time, so all that are not claimed are measurements.
            claimed = names["time"] + names["id"] + names["exclude"]
            names["columns"] = tuple(name for name in map(str, frame.columns) if name not in claimed)
        options = ReadOptions(time_format=self.time_format, freq=self.freq, **names)  # type: ignore[arg-type]
        source = from_frame(frame)
        # The next step of a pipeline expects no gap in any numeric column, flags included.
        table = understand(source, options, measured=source.names)
        resolve_bounds(table, self.bounds or {})
        for notice in table.notices:
            _log.warning(notice)
        return table, restore

    def _fit(self, table: Table) -> "Belief":
        from procti_jax.filling.job import fit_table
        from procti_jax.filling.sheet_model import Effort

        fitted, belief = fit_table(table, Effort.of(self.effort, self.seed, self.steps))
        self._adopt(fitted, table.source.names[table.source.levels :])
        return belief

    def fit(self, X: Data, y: Any = None) -> "Imputer":
        self._fit(self._read(X)[0])
        return self

    def fit_transform(self, X: Data, y: Any = None, **fit_params: Any) -> Data:
        return self._impute(X, refit=True).filled

    def _adopt(self, fitted: "TableModel", names: list[str]) -> None:
        self._fitted = fitted
        self.accuracy_ = fitted.accuracy.columns.copy()
        self.feature_names_in_, self.n_features_in_ = np.array(names, object), len(names)

    def impute(self, X: Data) -> Imputation:
        """Fill `X`, fitting on it first if this imputer has not been fitted."""
        return self._impute(X, refit=not hasattr(self, "_fitted"))

    def _impute(self, data: Data, *, refit: bool) -> Imputation:
        from procti_jax.filling.job import Filling, believe
        from procti_jax.filling.posterior import Limits

        table, restore = self._read(data)
        belief = self._fit(table) if refit else believe(self._fitted, table, int(self.seed))
        limits = Limits(self.max_gap, self.extrapolate)
        return Imputation(Filling(self._fitted, belief, table, self.bounds or {}, limits, insert=False), restore)

    def transform(self, X: Data) -> Data:
        check_is_fitted(self)
        return self.impute(X).filled

    def save(self, folder: str | os.PathLike[str]) -> None:
        check_is_fitted(self)
        arguments = self.get_params() | {
            "bounds": self.bounds and {str(key): pair for key, pair in self.bounds.items()}
        }
        self._fitted.save(Path(folder), {"arguments": _plain(arguments), "names": list(self.feature_names_in_)})

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Imputer":
        """Open a model saved by `save` or by `procti fit`."""
        from procti_jax.filling.table_model import TableModel

        fitted, settings = TableModel.load(Path(folder))
        imputer = cls(**settings["arguments"])
        imputer._adopt(fitted, settings["names"])
        return imputer

    def __getstate__(self) -> dict[str, Any]:
        """The model travels as the files of the saved format, so that a pickle names no internal class."""
        state = dict(super().__getstate__())
        if state.pop("_fitted", None):
            with tempfile.TemporaryDirectory() as scratch:
                self._fitted.save(folder := Path(scratch, "model"), {})
                files = filter(Path.is_file, folder.rglob("*"))
                state["_saved"] = {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "_saved"})
        if "_saved" in state:
            from procti_jax.filling.table_model import TableModel

            with tempfile.TemporaryDirectory() as scratch:
                for name, contents in state["_saved"].items():
                    Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
                    Path(scratch, name).write_bytes(contents)
                self._fitted = TableModel.load(Path(scratch))[0]


def _names(given: Any) -> tuple[str, ...]:
    return () if given is None else tuple(map(str, [given] if np.isscalar(given) else given))


def _plain(value: Any) -> Any:
    """NumPy's and pandas' containers and numbers, as JSON can hold them."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_plain(entry) for entry in value] if isinstance(value, list | tuple | set) else value


def _as_frame(data: Data) -> tuple[pd.DataFrame, tuple[str, ...], Callable[[pd.DataFrame], Data]]:
    """The data as a frame of its own, any id that its shape implies, and the way back."""
    if isinstance(data, pd.DataFrame):
        return data.copy(), (), lambda frame: frame
    if isinstance(data, pd.Series):
        return data.to_frame().copy(), (), lambda frame: frame.iloc[:, 0].rename(data.name)
    try:
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
        array = array.astype(array.dtype if array.dtype in (np.float32, np.float64) else float)
    except (TypeError, ValueError) as error:
        raise ProctiError(f"Expected a DataFrame or an array of numbers, with NaN in the gaps ({error}).") from error
    if array.ndim not in (2, 3) or not array.size:
        raise ProctiError(
            f"Expected an array of [step, feature] or [series, step, feature]; this one has shape {array.shape}."
        )
    frame, ids = pd.DataFrame(array.reshape(-1, array.shape[-1])), ("series",) * (array.ndim == 3)
    if ids:
        frame.index = pd.Index(np.repeat(np.arange(len(array)), array.shape[1]), name="series")
    return frame, ids, lambda filled: filled.to_numpy(copy=True).reshape(array.shape)
