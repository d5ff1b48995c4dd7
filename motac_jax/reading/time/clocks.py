"""Times of day, beside a date or in a column of their own."""

import polars as pl

from motac_jax.reading.numbers import clean_text, per_distinct, to_numbers

DURATION = pl.Duration("us")
DAY_US = 86_400_000_000

_CLOCK = (
    r"(?P<hour>\d{1,2}) ?[:h] ?(?P<minute>\d{1,2})(?::(?P<second>\d{1,2}(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?|uhr|hrs?\b|h\b)?"
    r"\s*(?P<utc>z\b|utc|gmt)?\s*(?:(?P<ahead>[+-]\d{1,2}):?(?P<ahead_minutes>\d{2})?)?"
    r"\s*(?:[a-z]{1,3}[sde]t\b|\[.*\]|\(.*\))?"
)
_DATE_AND_CLOCK = rf"^(?P<before>.*?)(?:(?:^|[\st_,:日-]){_CLOCK}(?P<after>\s+\d{{4}})?)?$"
_DOTTED = r"^(\d{1,2})\.(\d{2})\.(\d{2})$"
_OTHER_CLOCKS = {  # 20240131T0930, 31.1.2024 09.30 and 9 PM
    r"^(\d{8}|\S+[./-]\d+)[t _](\d{2})(\d{2})(\d{2})?(z|[+-]\d{4})?$": "$1 $2:$3:0$4$5",
    r"^(\d{8})(\d{2})$": "$1 $2:00",
    r"^(\d{8})(\d{2})(\d{2})(\d{2})?$": "$1 $2:$3:0$4",
    r"(\d{2},? \d{1,2})\.(\d{2})(?:\.(\d{2}))?(\s*[ap]m|\s*uhr)?$": "$1:$2:0$3$4",
    r"(^|\s)(\d{1,2})\s*([ap]\.?m\.?|h)$": "$1$2:00 $3",
    r":0(\d{2})": ":$1",  # the 0 put in above stands only where there were no seconds
}


def split_clock(text: pl.Series) -> pl.DataFrame:
    """Each text's `date` part, its `clock` time since midnight, and its `offset` from UTC."""
    fields = text.str.extract_groups(_DATE_AND_CLOCK).struct.unnest()
    if (plain := fields["hour"].is_null()).any():
        respelled = text.filter(plain)
        for pattern, replacement in _OTHER_CLOCKS.items():
            respelled = respelled.str.replace(pattern, replacement)
        again = respelled.str.extract_groups(_DATE_AND_CLOCK).struct.unnest()
        fields = pl.DataFrame([f.clone().scatter(plain.arg_true(), again[f.name]) for f in fields])

    def number(name: str) -> pl.Expr:
        return pl.col(name).str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)

    hour, minute, second = (number(name).fill_null(0) for name in ("hour", "minute", "second"))
    half = pl.col("half")
    hour = (
        pl.when(half.is_null() | (hour > 12)).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    )
    # A leap second stays in its own minute, and so in its own day.
    seconds = 3600 * hour + 60 * minute + second.clip(upper_bound=59.999999)
    valid = (seconds <= 86_400) & (minute < 60) & (second < 61)
    sign = 1 - 2 * pl.col("ahead").str.starts_with("-").cast(pl.Int8)
    ahead = 60 * number("ahead") + sign * number("ahead_minutes").fill_null(0)
    return fields.select(
        date=pl.col("before") + pl.col("after").fill_null(""),
        has_clock=pl.col("hour").is_not_null(),
        clock=pl.when(valid).then((seconds * 1e6).round().cast(pl.Int64).cast(DURATION)),
        offset=(60e6 * ahead.fill_null(pl.when(pl.col("utc").is_not_null()).then(0)))
        .cast(pl.Int64)
        .cast(DURATION),
    )


def read_clock(column: pl.Series, *more: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The time since midnight and the offset from UTC, each null where there is none.

    Args:
        column: Times of day, or hours. Bare numbers are fractions of a day if all are below 1,
            hours if none is above 24, and otherwise `HHMM` or `HHMMSS`.
        more: Minutes, then seconds, then AM or PM, as far as they have columns of their own.
    """
    parts = list(more)
    half = parts.pop() if parts and is_half_of_day(parts[-1]) else None
    if column.dtype == pl.Duration:
        column = column.dt.total_microseconds() / DAY_US
    text = clean_text(column.gather_every(max(1, len(column) // 500)))
    if (
        2 * to_numbers(text, small=True).count() > text.count()
        and not text.str.contains(_DOTTED).any()
    ):
        clock = _from_numbers(clean_text(column), minutes_follow=bool(parts))
        offset = clock.clear(len(clock))
    else:
        clock, offset = per_distinct(column, _from_text)
    for part, unit_us in zip(parts, (60e6, 1e6), strict=False):
        amount = to_numbers(part, small=True).fill_null(0)
        clock += (
            (amount.set(~amount.is_between(0, 60), None) * unit_us)
            .round()
            .cast(pl.Int64)
            .cast(DURATION)
        )
    if half is not None:
        ticks, noon = clock.dt.total_microseconds(), DAY_US // 2
        afternoon = clean_text(half).str.starts_with("p").cast(pl.Int64)
        clock = (ticks % noon + afternoon * noon).fill_null(ticks).cast(DURATION)
    return clock, offset


def _from_text(distinct: pl.Series) -> pl.DataFrame:
    fields = split_clock(clean_text(distinct).str.replace(_DOTTED, "$1:$2:$3"))
    return fields.select(pl.when("has_clock").then("clock"), "offset")


def _from_numbers(text: pl.Series, *, minutes_follow: bool) -> pl.Series:
    value = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    usual = value.quantile(0.95, "higher") or 0  # 99 and 9999 often stand for "unknown"
    if value.count() >= 5:
        usual = min(usual, value.drop_nulls().top_k(2).sort()[0])  # nor does one row of totals tell
    if usual < 1:
        seconds = (value * 86_400).round()
    elif usual <= 24 or minutes_follow or value.filter(value != 99).le(24).all():
        written = text.str.contains(r"^\d+\.\d\d$").all() and ((value % 1) < 0.595).all()
        seconds = 3600 * (value // 1 + value % 1 / 0.6 if written else value)
    else:
        hhmmss = value if 2400 < usual != 9999 else 100 * value
        seconds = hhmmss // 10_000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100
        seconds = seconds.set((hhmmss // 100 % 100 >= 60).fill_null(False), None)
    seconds = seconds.round().set(~seconds.is_between(0, 86_400).fill_null(True), None)
    return (seconds * 1e6).cast(pl.Int64).cast(DURATION)


def is_half_of_day(column: pl.Series) -> bool:
    """Whether a column says only AM or PM."""
    text = clean_text(column.head(500)).drop_nulls()
    return len(text) > 0 and text.str.contains(r"^[ap]\.?m\.?$").all()
