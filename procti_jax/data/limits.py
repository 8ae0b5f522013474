"""How large a table may be. All are well above real use, and exist so that a mistake fails quickly."""

from procti_jax.errors import ProctiError

MAX_CELLS = 50_000_000
MAX_BYTES = 1_000_000_000
MAX_COLUMNS = 5000
MAX_INSERTED_ROWS = 2_000_000
_SHARE_OF_NOTES = 0.001


def check_cells(rows: int, columns: int) -> None:
    """Refuse a table with too many cells."""
    if rows * columns > MAX_CELLS:
        raise ProctiError(
            f"The table has about {rows:,} rows of {columns:,} columns, and the limit is {MAX_CELLS:,} cells. "
            "Split it by station or by period."
        )


def check_lines(lines: int, columns: int) -> None:
    """The same for a file whose header and notes have not yet been told from its data. Those do not count."""
    check_cells(lines - 1 - int(lines * _SHARE_OF_NOTES), columns)


def check_bytes(size: int) -> None:
    """Refuse a file that is too large."""
    if size > MAX_BYTES:
        raise ProctiError(
            f"The file holds more than the limit of {MAX_BYTES:,} bytes. Split it by station or by period."
        )


def check_columns(count: int) -> None:
    """Refuse a table with too many columns to fill."""
    if count > MAX_COLUMNS:
        raise ProctiError(
            f"There are too many columns to fill: the limit is {MAX_COLUMNS:,}. Choose some with --columns; "
            "if time runs across the table, turn it so that time runs down."
        )
