"""Dates in their usual spellings are dates, and doubtful ones are errors."""

import numpy as np
import pandas as pd
import pytest
from support import values_of

import mhglm
from mhglm.io.labels import locate
from mhglm.io.reading import read_table

DAYS = [pd.Timestamp(day) for day in ("2024-01-13", "2024-02-01", "1999-09-30")]
TIMES = [day + pd.Timedelta(span) for day, span in zip(DAYS, ("0:05:00", "12:30:00", "23:59:00"), strict=True)]


@pytest.fixture
def read(tmp_path):
    def read(cells, labels=()):
        pd.DataFrame({"y": 1, "t": cells}).to_csv(tmp_path / "data", index=False)
        return read_table(tmp_path / "data", ["t"], labels)

    return read


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%d. %m. %Y"),
        *("%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%d %B %Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%A, %B %d, %Y"),
        *("%Y-%b-%d", "%b. %dth, %Y", "%m/%d/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d%b%Y:%H:%M:%S", "%Y/%m/%d %H:%M"),
        *("%Y-%m-%d %H:%M:%S CET", "%d.%m.%Y, %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%f000"),
    ],
)
@pytest.mark.parametrize("padded", [True, False])
def test_spellings(spelling, padded, read):
    times = TIMES if ":" in spelling else DAYS
    cells = [time.strftime(spelling) for time in times]
    cells = cells if padded else pd.Series(cells).str.replace(r"(^|[-/ ])0(\d)", r"\1\2", regex=True).str.upper()
    assert values_of(read([*cells, "", "NA", "."]))["t"] == [*times, None, None, None]


def test_offsets_from_utc(read):
    cells = ["13/01/2024 10:00 +01:00", "13 Jan 2024 03:30 -0530", "2024-01-13 09:00:00 UTC", "2024/01/13T09:00Z"]
    assert values_of(read(cells))["t"] == [pd.Timestamp("2024-01-13 09:00", tz="UTC")] * 4


def test_a_date_that_reads_the_same_both_ways(read):
    assert values_of(read(["01/01/2023", "01/01/2024"]))["t"] == [pd.Timestamp(year, 1, 1) for year in (2023, 2024)]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], r"'01/02/2024' in row 2 \(line 3\), whose day and month cannot be told apart"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "line 4.*another order"),
        (["13/01/2024", "31/02/2024"], "line 3.*not in the calendar"),
        (["2024-01-13", "2023-02-29"], "line 3.*not in the calendar"),
        (["24/03/15", "24/04/14"], "day and year cannot be told apart"),
        (["13/01/55", "13/01/72"], "century"),
        (["13/01/2024 25:00"], "not on the clock"),
        (["2024-01-13 10:00Z", "2024-01-13 10:00"], "time zone"),
        (["13/01/2024", "14/01/2024", "unknown"], r"row 3 \(line 4\) holds 'unknown'"),
    ],
)
def test_doubtful_dates_are_errors(cells, message, read):
    with pytest.raises(mhglm.InputError, match=message):
        read(cells)


def test_labels_keep_their_spelling_and_are_in_order_of_time(read):
    cells = [day.strftime("%d/%m/%Y") for day in DAYS]
    levels = read(cells, ["t"]).columns["t"].levels
    assert list(levels) == ["30/09/1999", "13/01/2024", "01/02/2024"]
    assert locate(levels, pd.DatetimeIndex(DAYS), "t").tolist() == [1, 2, 0]
    assert values_of(read(["01/02/2024", "02/01/2024"], ["t"]))["t"] == ["01/02/2024", "02/01/2024"]


def test_a_few_dates_give_a_trend_from_a_file_and_a_warning_as_text(sleepstudy, tmp_path):
    table = sleepstudy.assign(Days=DAYS[0] + pd.to_timedelta(sleepstudy["Days"] // 5, "D"))
    formula, text = "Reaction ~ Days + (1 | Subject)", table.assign(Days=table["Days"].dt.strftime("%m/%d/%Y"))
    text.to_csv(tmp_path / "data", index=False)
    model, means = mhglm.fit(formula, tmp_path / "data"), table.groupby("Days")["Reaction"].mean()
    assert model.fixef()["Days"] == pytest.approx(means.iloc[1] - means.iloc[0])
    for new in (table, text, tmp_path / "data"):
        np.testing.assert_allclose(model.predict(new), model.fitted())
    with pytest.warns(mhglm.FitWarning, match="dates as text"):
        by_category = mhglm.fit(formula, text)
    np.testing.assert_allclose(by_category.predict(tmp_path / "data"), model.fitted())
