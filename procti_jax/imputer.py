"""The Python front door: a scikit-learn transformer that fills gaps."""

import dataclasses
import logging
import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from procti_jax.errors import ProctiError
from procti_jax.filler.tables.files import read_source
from procti_jax.filler.tables.formats import containers
from procti_jax.filler.tables.formats.containers import Container, Data
from procti_jax.filler.tables.given import GivenTable
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.source import mark_name
from procti_jax.imputation import Imputation
from procti_jax.runtime.notices import listed

if TYPE_CHECKING:
    from procti_jax.filler.methods.options import FitOptions
    from procti_jax.filler.pipeline.limits import FillOptions
    from procti_jax.filler.pipeline.table_model import TableModel

_log = logging.getLogger(__name__)
Names = str | Sequence[Any] | None


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills the gaps in a DataFrame of any library, an xarray object, or an array of
    [step, feature] or [series, step, feature].

    The arguments are the `procti` command's flags; docs/reference.md describes them. `bounds` maps a column
    to `(low, high)`, either of which may be None, and `kind` to its kind. `config` maps settings of a
    method that trains to their values, as in {"model.width": 32}. No row is added, and the input
    is never changed.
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
        variable: str | None = None,
        tz: str | None = None,
        kind: Mapping[Any, str] | None = None,
        mark: bool = False,
        max_gap: int | str | None = None,
        extrapolate: bool | str = True,
        bounds: Mapping[Any, Sequence[float | None]] | None = None,
        effort: str = "quick",
        steps: int = 0,
        seed: int = 0,
        method: str = "mixer",
        config: Mapping[str, Any] | None = None,
        fill: str = "all",
        outliers: str = "ignore",
        helpers: Names = None,
        with_: Any = None,
        holidays: str | None = None,
        estimate: str = "auto",
        keep_codes: bool = False,
        past_only: bool | str = "auto",
        keep_rows: bool = False,
        time_across: str | None = None,
    ) -> None:
        self.time, self.id, self.columns, self.exclude, self.na_values = time, id, columns, exclude, na_values
        self.time_format, self.freq, self.variable, self.tz = time_format, freq, variable, tz
        self.max_gap, self.extrapolate, self.bounds = max_gap, extrapolate, bounds
        self.kind, self.mark = kind, mark
        self.effort, self.steps, self.seed = effort, steps, seed
        self.method, self.config, self.fill = method, config, fill
        self.outliers, self.helpers, self.with_ = outliers, helpers, with_
        self.holidays, self.estimate, self.keep_codes = holidays, estimate, keep_codes
        self.past_only, self.keep_rows, self.time_across = past_only, keep_rows, time_across

    def __sklearn_is_fitted__(self) -> bool:
        # scikit-learn would otherwise take the argument `with_` for a fitted attribute.
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def _given(self, data: Data, *, refit: bool) -> tuple[GivenTable, Container]:
        for name, lowest in (("steps", 0), ("seed", 0), ("max_gap", 1)):
            value = getattr(self, name)
            if not (isinstance(value, str | None) and name == "max_gap") and not (
                isinstance(value, int | np.integer) and lowest <= value < 2**31
            ):
                raise ProctiError(f"{name} is {value!r}; it must be a whole number from {lowest}.")
        if not isinstance(self.kind or {}, Mapping):
            raise ProctiError(f"kind is {self.kind!r}; it must map columns to kinds, such as {{'meter': 'counter'}}.")
        container = containers.unpack(data, _names(self.time))
        if not refit and (containers.is_array(data) or (container.named and self._names == _numbered(self._names))):
            self._match_by_position(container)
        names = {
            key: _names(getattr(self, key)) for key in ("time", "id", "columns", "exclude", "na_values", "helpers")
        }
        if containers.is_array(data) and not names["columns"] and (refit or self._names == _numbered(self._names)):
            # An array's columns have no names to hint at a time, so all that are not claimed are measurements.
            claimed = names["time"] + names["id"] + names["exclude"] + names["helpers"] + _names(self.variable)
            names["columns"] = tuple(name for name in container.names if name not in claimed)
        variable = None if self.variable is None else str(self.variable)
        kind = tuple((str(name), kind) for name, kind in (self.kind or {}).items())
        options = ReadOptions(
            time_format=self.time_format, freq=self.freq, variable=variable, tz=self.tz, kind=kind, fill=self.fill
        )
        options = dataclasses.replace(options, keep_codes=self.keep_codes, time_across=self.time_across, **names)  # type: ignore[arg-type]
        others = {}
        if isinstance(self.with_, str | os.PathLike):
            others[str(self.with_)] = read_source(Path(self.with_), ReadOptions())
        elif self.with_ is not None:
            others["with_"] = containers.unpack(self.with_).source
        return GivenTable(container.source, options, others, numeric=True), container

    def _match_by_position(self, container: Container) -> None:
        """Where either side has no names, as when a step of a pipeline hands on an array."""
        if len(container.names) != len(self._names):
            raise ProctiError(
                f"X has {len(container.names)} features, but Imputer is expecting {len(self._names)} features as "
                "input. Give the columns that it was fitted on."
            )
        container.source.names[container.source.levels :] = self._names

    def _options(self, *, fitting: bool, past_only: bool | str = False) -> tuple["FitOptions", "FillOptions"]:
        from procti_jax.filler.methods.options import FitOptions, sampling_settings
        from procti_jax.filler.pipeline.limits import FillOptions
        from procti_jax.filler.tables.options import check_choice

        check_choice("past_only", self.past_only, (True, False, "auto"))
        # Once it is fitted, the rest of the config has done its work.
        config = self.config if fitting else sampling_settings(self.config)
        past_only = past_only if self.past_only == "auto" else bool(self.past_only)
        filling = FillOptions(self.max_gap, self.extrapolate, self.estimate, self.bounds or {}, self.mark, past_only)
        return FitOptions.of(vars(self) | {"config": config}, fitting=fitting), filling

    def fit(self, X: Data, y: Any = None) -> "Imputer":
        """Learn from the table `X`, which may have gaps, and return this imputer. `y` is ignored."""
        from procti_jax.filler.pipeline.fit import fit

        (given, container), (fitting, filling) = self._given(X, refit=True), self._options(fitting=True)
        table = given.read()
        fitted, _ = fit(table, fitting, limits=filling.for_table(table))
        self._adopt(fitted, container.names, table.measured_names, named=container.named)
        return self

    def fit_transform(self, X: Data, y: Any = None, **fit_params: Any) -> Data:
        """Learn from the table `X`, and return a copy with its gaps filled. `y` and `fit_params` are ignored."""
        return self._impute(X, refit=True).filled

    def _adopt(self, fitted: "TableModel", names: list[str], marked: list[str], *, named: bool) -> None:
        self._fitted, self._names, self._marked, self.n_features_in_ = fitted, names, marked, len(names)
        self.accuracy_ = fitted.accuracy.columns.copy()
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(names, object)

    def impute(self, X: Data, history: Data | None = None) -> Imputation:
        """Fill a table. An unfitted imputer is first fitted on the history, or else on the table.

        Args:
            X: The table to fill.
            history: Earlier rows of the same columns, which inform the fill and are not returned.

        Returns:
            The fills, with their intervals and draws.
        """
        if history is not None and not hasattr(self, "_fitted"):
            self.fit(history)
        return self._impute(X, history, refit=not hasattr(self, "_fitted"))

    def _impute(self, data: Data, history: Data | None = None, *, refit: bool, looks_ahead: bool = True) -> Imputation:
        from procti_jax.filler.pipeline.fill import fill

        given, container = self._given(data, refit=refit)
        earlier = None if history is None else self._given(history, refit=False)[0]
        # The series of an array are windows or patients, whose steps are not later than the fitted ones.
        is_stack = containers.is_array(data) and bool(container.source.id_names)
        options = self._options(fitting=refit, past_only=not (looks_ahead or is_stack) and "auto")
        filling = fill(given, *options, None if refit else self._fitted, earlier, keeps_model=True)
        if refit:
            self._adopt(filling.fitted, container.names, filling.as_read.measured_names, named=container.named)
        is_trained = filling.fitted.model.method.name != "mixer"
        if is_trained and options[1].past_only == "auto" and filling.hindsight.is_past_only.any():
            _log.warning(
                "`transform` fills from the past only, without the trained network. To use that, call `impute`."
            )
        return Imputation(filling, container)

    def _with_marks(self, labels: Sequence[str]) -> list[str]:
        """`labels` stand for the fitted columns, in their order."""
        marked = [self.mark and name in self._marked for name in self._names]
        return [
            own for label, both in zip(labels, marked, strict=True) for own in (label, mark_name(label))[: 1 + both]
        ]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` returns."""
        return np.array(self._with_marks(super().get_feature_names_out(input_features)), object)

    def transform(self, X: Data) -> Data:
        """Return `X` with its gaps filled, learning nothing from it. Only the fitted table sees its own future."""
        check_is_fitted(self)
        filled = self._impute(X, refit=False, looks_ahead=False).filled
        wrapped = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if not hasattr(self, "feature_names_in_") or containers.is_array(filled):
            return filled
        if wrapped == "default":
            self._warn_of_order(filled)
            return filled
        # `set_output` names the columns by position, so they must stand as they did in fitting.
        import narwhals

        frame = narwhals.from_native(filled, eager_only=True)
        promised = self._with_marks(self._names)
        if lacking := [name for name in promised if name not in frame.columns]:
            raise ProctiError(f"The table lacks {listed(lacking)}, which `set_output` promises. Add them.")
        if extra := [name for name in frame.columns if name not in promised]:
            _log.warning("%s: not there in fitting, so left out, as `set_output` requires.", listed(extra))
        return frame.select(promised).to_native()

    def _warn_of_order(self, filled: Data) -> None:
        """A later step that takes the columns by position would silently get the wrong ones."""
        given = [
            name
            for name in map(str, getattr(filled, "column_names", getattr(filled, "columns", ())))
            if name in self._names
        ]
        if given != [name for name in self._names if name in given]:
            warnings.warn(
                "The columns stand in another order than in fitting, and come back in the order given. If the next "
                'step takes them by position, call `set_output(transform="pandas")`, which restores their order.',
                stacklevel=4,
            )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the fitted model to `folder`, which is new or holds an earlier model. Every later release opens it."""
        check_is_fitted(self)
        named = hasattr(self, "feature_names_in_")
        settings = {
            "arguments": _plain(self.get_params() | {"with_": None}),
            "names": self._names,
            "marked": self._marked,
            "named": named,
        }
        self._fitted.save(Path(folder), settings)

    @classmethod
    def load(cls, folder: str | os.PathLike[str], network: str = "") -> "Imputer":
        """Return the fitted imputer in `folder`, which `save`, `procti fit` or the launcher has written.

        A run with a `model.network` opens only if you name that again, as `network`.
        """
        from procti_jax.filler.launcher.runs import open_model

        fitted, settings = open_model(folder, network)
        imputer = cls(**settings["arguments"])
        imputer._adopt(fitted, settings["names"], settings["marked"], named=settings["named"])
        return imputer

    def __getstate__(self) -> dict[str, Any]:
        """The model travels as the files of the saved format, so that a pickle names no internal class."""
        state = dict(super().__getstate__())
        if model := state.pop("_fitted", None):
            with tempfile.TemporaryDirectory() as scratch:
                model.save(folder := Path(scratch, "model"), {})
                state["_saved"] = {path.name: path.read_bytes() for path in sorted(folder.iterdir())}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "_saved"})
        if "_saved" in state:
            from procti_jax.filler.launcher.runs import open_model

            with tempfile.TemporaryDirectory() as scratch:
                for name, contents in state["_saved"].items():
                    Path(scratch, name).write_bytes(contents)
                self._fitted = open_model(Path(scratch))[0]


def _numbered(names: list[str]) -> list[str]:
    return list(map(str, range(len(names))))


def _names(given: Any) -> tuple[str, ...]:
    return () if given is None else tuple(map(str, [given] if np.isscalar(given) else given))


def _plain(value: Any) -> Any:
    """NumPy's and pandas' containers and numbers, as JSON can hold them."""
    if hasattr(value, "keys") and not hasattr(value, "tolist"):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_plain(entry) for entry in value] if isinstance(value, list | tuple | set) else value
