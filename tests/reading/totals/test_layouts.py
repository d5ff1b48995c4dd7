"""Wide tables, and tables as people save them."""

import numpy as np
import pandas as pd
import pytest

import motac_jax as mj
from tests.reading.totals.tables import (
    MONDAYS,
    NAMES,
    Y,
    assert_whole,
    counts_of,
    long,
    read,
    unseen,
)

ISO = MONDAYS.isocalendar()


def saved(table, path, title="", footer="", row_end="\n", **options):
    if path.suffix == ".xlsx":
        table.to_excel(path, index=False, startrow=2)
    else:
        rows = table.to_csv(index=False, lineterminator="\n", **options).replace("\n", row_end)
        path.write_text(title + rows + footer, encoding="utf-8")
    return path


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("time", [{"date": MONDAYS}, {"year": ISO.year, "week": ISO.week}])
@pytest.mark.parametrize(
    "places",
    [
        NAMES,
        ["East", "North", "South", "West"],
        ["01", "02", "04", "05"],
        [f"District {i}" for i in range(4)],
    ],
)
def test_places_across_the_top(tmp_path, name, time, places):
    columns = {key: list(own) for key, own in time.items()} | dict(zip(places, Y, strict=True))
    table = pd.DataFrame(columns | {"Total": Y.sum(0)}).astype(object)
    table.loc[60] = ["Total", *[None] * (len(time) - 1), *Y.sum(1), Y.sum()]
    counts = counts_of(saved(table, tmp_path / name))
    assert_whole(counts)
    assert counts.substrate.names == tuple(places)


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize(
    "headings",
    [
        MONDAYS,
        MONDAYS.strftime("%-m/%-d/%y"),
        MONDAYS.strftime("%G-W%V"),
        MONDAYS.strftime("X%Y.%m.%d"),
    ],
)
def test_periods_across_the_top(tmp_path, name, headings):
    y = np.r_[Y, [Y.sum(0)]]
    table = pd.DataFrame(y, columns=headings).assign(Total=y.sum(1))
    table.insert(0, "Name", [*NAMES, "Total"])
    assert_whole(counts_of(saved(table, tmp_path / name, footer="Source: synthetic\n")))


def test_weeks_across_the_top_with_their_year_in_a_title_or_a_column(tmp_path):
    y = np.c_[Y, Y][:, :105]
    weeks = [f"Semana {week:02}" for week in range(1, 54)]
    years = {
        2020: pd.DataFrame(y[:, :53], columns=weeks).assign(Município=NAMES),
        2021: pd.DataFrame(y[:, 53:], columns=weeks[:52]).assign(Município=NAMES),
    }
    both = pd.concat([table.assign(Ano=year) for year, table in years.items()])
    assert_whole(counts_of(both), y, "2019-12-30")
    files = [
        saved(
            table.reindex(columns=years[2020].columns),
            tmp_path / f"{i}.csv",
            title=f"Período:{year}\n",
            sep=";",
        )
        for i, (year, table) in enumerate(years.items())
    ]
    assert_whole(counts_of(files), y, "2019-12-30")
    with pytest.raises(mj.InputError, match="--year"):
        counts_of(saved(years[2020], tmp_path / "t.csv", title="Exported on 2021-02-03\n"))


def test_months_and_years_across_the_top():
    months = pd.date_range("2020", periods=12, freq="MS").strftime("%b")
    table = pd.DataFrame(Y[:, :12], columns=months).assign(area=NAMES, year=2020)
    assert_whole(counts_of(table), Y[:, :12], "2020-01-01", "1mo")
    table = pd.DataFrame(Y[:, :12], columns=range(2001, 2013)).assign(area=NAMES)
    assert_whole(counts_of(table), Y[:, :12], "2001-01-01", "12mo")


def test_a_blank_in_a_wide_table_is_unobserved():
    table = pd.DataFrame(dict(zip(NAMES, Y, strict=True)), MONDAYS, dtype=float)
    table.iloc[:5, 1] = None
    assert unseen(counts_of(table)) == [(1, step) for step in range(5)]


def test_merged_cells_and_row_numbers():
    table = long()
    assert_whole(read(table.assign(date=table["date"].where(table["district"] == "Ashby"))))
    wide = pd.DataFrame({"t": range(1, 61), "date": MONDAYS} | dict(zip(NAMES, Y, strict=True)))
    assert_whole(counts_of(wide))


def test_a_condition_on_the_places_across_the_top():
    table = pd.DataFrame({"date": MONDAYS, "SE": Y[1], "DK": Y[0], "NO": Y[2]})
    assert_whole(counts_of(table, where="area!=NO"), Y[:2])


def test_a_long_table_whose_sample_is_of_one_place():
    y = np.tile(Y, 9)[:, :520]
    assert_whole(counts_of(long(y, pd.date_range("2020-06-01", periods=520, freq="7D"))), y)


def test_measures_are_no_places():
    table = pd.DataFrame({"date": MONDAYS, "cases": Y[0], "deaths": Y[1]})
    with pytest.raises(mj.InputError, match=r"\(--count cases\), among 'cases', 'deaths'"):
        mj.read_events(table)
    assert_whole(counts_of(table, count="deaths"), Y[1:2])


def test_a_row_with_the_words_of_a_header_is_data(tmp_path):
    names = ["Ashby", "EAST NORTH VALE", "Long Date", "Xavier"]
    table = long(names=names, Year=ISO.year, Week=ISO.week)
    assert_whole(counts_of(saved(table.assign(Label=table["district"]), tmp_path / "t.csv")))


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";"},
        {"sep": "\t", "date_format": "%d/%m/%Y"},
        {"date_format": "%b %d, %Y"},
        {"date_format": "%Y%m%d"},
        {"date_format": "%Y-%m-%dT00:00:00Z"},
        {"row_end": "\r\n,,\r\n"},
        {"title": "Weekly cases by district,,\nAs of 3 August 2021,,\n,,\n"},
        {"footer": f"Total,,{Y.sum()}\n,,\nSource: synthetic,,\n"},
        {"header": ["DATE", "District", " CASES "]},
    ],
)
def test_the_same_table_saved_in_other_ways(tmp_path, options):
    table = long()
    table.loc[::7, "district"] = table["district"].str.upper()
    assert_whole(read(saved(table, tmp_path / "t.csv", **options)))


def test_places_that_change_their_names():
    table = long(names=["01", "Brook", "São Cole", "Vale"])
    table.loc[200:, "district"] = np.tile(["1", "Brook.", "Sao Cole", "Vale"], 10)
    assert_whole(read(table))
    table.loc[100:, "district"] = table["district"].replace("Vale", "Wye")
    with pytest.warns(mj.DataWarning, match="no count in the last 15 periods.*'Vale'"):
        assert read(table).n_cells == 5


def test_no_column_of_a_wide_table_is_lost():
    table = pd.DataFrame({"date": MONDAYS} | {f"{x}x": Y[i % 4] for i, x in enumerate("abcdefg")})
    assert_whole(counts_of(table.assign(ax=[f"{n:.1E}" for n in Y[0]])), np.tile(Y, (2, 1))[:7])
    with pytest.raises(mj.InputError, match="which is not a count"):
        mj.read_events(table.assign(ax=Y[0] / 7))


def test_two_names_of_one_area_in_one_period_are_refused():
    events = mj.read_events(long(names=["7", "07", "8", "9"]))
    with pytest.raises(mj.InputError, match="'7' and '07' are one area"):
        mj.bin_events(events, mj.Substrate.from_names(["007", "008", "009"]))
