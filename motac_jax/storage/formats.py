"""The formats that tables are written in, which a file's name chooses."""

from pathlib import Path

from motac_jax.support.errors import InputError, TooLargeError
from motac_jax.support.files import PathLike

TABLE_FORMATS = (".csv", ".parquet", ".xlsx")
FORECAST_FORMATS = (*TABLE_FORMATS, ".geojson", ".json", ".gpkg")
HUB_FORMATS = (".csv", ".parquet")

EXCEL_ROWS = 1_048_575  # under the header


def check_format(path: PathLike, formats: tuple[str, ...]) -> str:
    """The suffix of `path`, if it is one of `formats`."""
    if (suffix := Path(path).suffix.lower()) not in formats:
        raise InputError(
            f"cannot tell a format from the name {path}; end it in {', '.join(formats)}"
        )
    return suffix


def check_rows(path: PathLike, n_rows: int) -> None:
    """Refuse more rows than the format of `path` holds."""
    if Path(path).suffix.lower() == ".xlsx" and n_rows > EXCEL_ROWS:
        raise TooLargeError(
            f"an Excel sheet holds {EXCEL_ROWS:,} rows, but {path} would have {n_rows:,}; write "
            ".csv or .parquet, shorten the horizon, or write the totals of districts"
        )
