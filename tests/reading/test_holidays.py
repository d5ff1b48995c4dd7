from datetime import date

import polars as pl
import pytest

import motac_jax as mj

DATES = ("2024-01-01", "2024-04-21", "2024-12-25")
DAYS = list(map(date.fromisoformat, DATES))
NAMES = ["New Year's Day", "Tiradentes", "Christmas Day"]


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-01\n2024-04-21\n2024-12-25\n",
        "2024-12-25\r\n\r\n2024-01-01\r\n2024-04-21\r\n2024-01-01",
        "date\n2024-01-01\n2024-04-21\n2024-12-25\n",
        "2024-01-01, 2024-04-21, 2024-12-25",
        '["2024-01-01", "2024-04-21", "2024-12-25"]',
        '[\n  {"date": "2024-01-01"},\n  {"date": "2024-04-21"},\n  {"date": "2024-12-25"}\n]',
        "# as of 2023-11-30\n2024-01-01 New Year's Day\n2024-04-21\n2024-12-25  # 2 days off\n",
        "Feriados 2024\nnome;data\nAno Novo;01/01/2024\nTiradentes;21/04/2024\nNatal;25/12/2024\n",
        "1/1/2024,New Year's Day\n4/21/2024,Tiradentes\n12/25/2024,Christmas Day\n",
        "01.01.24\n21.04.24\n25.12.24\n",
        "20240101\n20240421\n20241225\n",
        "2024-01-01T00:00:00\n2024-04-21T00:00:00\n2024-12-25 00:00:00\n",
        "Monday, January 1, 2024\nApril 21, 2024 - Tiradentes\nChristmas Day: Dec 25th, 2024\n",
        "1 de janeiro de 2024\n21 de abril de 2024\n25-Dec-2024\n",
        "year,month,day\n2024,1,1\n2024,4,21\n2024,12,25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_reads_as_people_save_it(text, encoding, tmp_path):
    (path := tmp_path / "holidays.txt").write_bytes(text.encode(encoding))
    assert mj.read_holidays(path) == DATES


@pytest.mark.parametrize("header", [True, False])
def test_tables_of_other_kinds(header, tmp_path):
    frame = pl.DataFrame({"name": NAMES, "date": DAYS})
    frame.write_excel(tmp_path / "days.xlsx", include_header=header)
    frame.write_parquet(tmp_path / "days.parquet")
    for source in tmp_path / "days.xlsx", tmp_path / "days.parquet", frame:
        assert mj.read_holidays(source) == DATES


def test_one_date_is_a_list_and_the_order_can_be_given(tmp_path):
    (path := tmp_path / "days.csv").write_text("01/05/2024")
    assert mj.read_holidays(path, date_order="dmy") == ("2024-05-01",)
    with pytest.raises(mj.InputError, match=r"days\.csv.*--date-order"):
        mj.read_holidays(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no date was found"),
        ("Christmas\nEaster\n", "no date was found"),
        ("2024-01-01\n2024-02-30\n", "'2024-02-30' is not a date"),
        ("2024-01-01\n25 December\n", "'25 December' holds no date"),
        ("2024-01-01\n2024-12-24 to 2024-12-26\n", "several dates"),
    ],
)
def test_a_bad_list_is_explained(text, message, tmp_path):
    (path := tmp_path / "days.txt").write_text(text)
    with pytest.raises(mj.InputError, match=message):
        mj.read_holidays(path)
