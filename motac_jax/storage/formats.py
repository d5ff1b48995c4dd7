"""The formats that tables are written in, which a file's name chooses."""

from pathlib import Path

from motac_jax.support.errors import InputError
from motac_jax.support.files import PathLike

TABLE_FORMATS = (".csv", ".parquet")
FORECAST_FORMATS = (*TABLE_FORMATS, ".geojson", ".json")


def check_format(path: PathLike, formats: tuple[str, ...]) -> str:
    """The suffix of `path`, if it is one of `formats`."""
    if (suffix := Path(path).suffix.lower()) not in formats:
        raise InputError(
            f"cannot tell a format from the name {path}; end it in {', '.join(formats)}"
        )
    return suffix
