"""A user's table as a data set for the launcher."""

import logging
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from procti_jax.data.series import Records
from procti_jax.errors import ProctiError
from procti_jax.filler.tables.files import read_source
from procti_jax.filler.tables.options import FittedSchema, ReadOptions
from procti_jax.filler.tables.understanding import understand
from procti_jax.runtime.notices import listed

_log = logging.getLogger(__name__)


def read_records(path: Path, settings: ConfigDict) -> Records:
    """Read any table that `procti` reads. `settings` are those under `data.read`."""
    options = ReadOptions.of(settings)
    try:
        table = understand(read_source(path, options), options, FittedSchema(fine_step=0))
    except ProctiError as error:
        hint = " In the launcher, a flag such as --time-format is written --config.data.read.time_format."
        raise ProctiError(f"{error}{hint if ' --' in str(error) else ''}") from error
    for notice in table.notices:
        _log.warning(notice)
    names = tuple(name for name, column in table.columns.items() if not np.isnan(column.values).all())
    if not names:
        raise ProctiError(f"No column of {path} has any value to learn from. Check --config.data.read.columns.")
    _log.info("Read %d series of %s.", len(table.grid.lengths), listed(names))
    return Records(table.series(names), names, tuple(table.series_names()))
