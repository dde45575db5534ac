"""Files as a plant exports them: each error names the cause, and its remedy works."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import skrel
from skrel._panel import Schema

TABLE = pd.DataFrame(
    {
        "pump": np.repeat(["P1", "P2"], 15),
        "day": np.tile(np.arange(15), 2),
        "heat": np.arange(30) / 4 + 70.25,
        "speed": 1500.5,
    }
)
DATES = pd.Series(pd.Timestamp("2024-03-01 06:00") + pd.to_timedelta(TABLE.day, "D"))
CSV = TABLE.to_csv(index=False)


def learn(X):
    return Schema("Model", "pump", "day").learn(X)


def message(X):
    with pytest.raises(ValueError, match=r"olumn|row") as caught:
        learn(X)
    return str(caught.value)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


#: The file, and the options that the message must give and that must then read it.
FILES = {
    "semicolons": (CSV.replace(",", ";"), {"sep": ";"}),
    "tabs": (CSV.replace(",", "\t"), {"sep": "\t"}),
    "semicolons and decimal commas": (
        TABLE.to_csv(index=False, sep=";", decimal=","),
        {"sep": ";", "decimal": ","},
    ),
    "a title": ("Pump export\n" + CSV, {"header": 1}),
    "titles and a blank line": ("Export,,,\nMarch,,,\n\n" + CSV, {"header": 2}),
    "a title and semicolons": ("Export\n" + CSV.replace(",", ";"), {"header": 1, "sep": ";"}),
    "decimal commas": (TABLE.to_csv(index=False, decimal=","), {"decimal": ","}),
    "thousands": (CSV.replace("1500.5", '"1,500.5"'), {"thousands": ","}),
    "both marks": (
        TABLE.assign(heat=70).to_csv(index=False).replace("1500.5", '"1.500,5"'),
        {"decimal": ",", "thousands": "."},
    ),
    "status text": (
        CSV.replace("71.0", "Bad").replace("72.0", "I/O Timeout"),
        {"na_values": ["Bad", "I/O Timeout"]},
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_the_advised_options_read_the_file(name):
    text, options = FILES[name]
    said = message(read(text))
    assert all(f"{option}={value!r}" in said for option, value in options.items()), said
    assert "Pipeline" not in said
    assert_array_equal(learn(read(text, **options)).values[:, 1], TABLE.speed)


@pytest.mark.parametrize(
    ("X", "cause"),
    [
        (pl.read_csv(CSV.replace(",", ";").encode()), "wrong separator"),
        (read(CSV.partition("\n")[2]), "no header"),
        (read(CSV.replace("pump,", "ï»¿pump,")), "utf-8-sig"),
        (TABLE.rename(columns={"day": " Day"}), "' Day' differs only in case"),
        (TABLE.rename(columns={"day": "days"}), "Is it 'days'"),
        (read(CSV + CSV), "header is repeated"),
        (read(CSV.replace("speed\n", "speed\n-,0.5,°C,rpm\n")), r"skiprows=\[1\]"),
        (TABLE.astype({"heat": str}), "stored as text"),
        (TABLE.assign(heat=TABLE.heat.map("{} °C".format)), r"removesuffix\(' °C'\)"),
        (TABLE.assign(taken=DATES.astype(str)), "These are dates"),
        (TABLE.assign(site="North"), "get_dummies"),
        (TABLE.melt(["pump", "day"], var_name="tag"), "tag/value.*pivot.*columns='tag'"),
        (TABLE.assign(pump=TABLE.pump.mask(TABLE.day > 0)), "ffill"),
        (TABLE.assign(day=TABLE.day.clip(upper=12)), "idle.*split_lives"),
        (
            TABLE[:15].assign(
                day=pd.date_range("2024-10-26 20:00", periods=15, freq="h", tz="CET").tz_localize(
                    None
                )
            ),
            "clocks went back",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(X, cause):
    assert re.search(cause, message(X))


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H:%M",
        "%Y-%m-%dT%H:%M",
        "%Y/%m/%d %H:%M",
    ],
)
def test_the_advised_date_format_reads_the_dates(form):
    text = DATES.dt.strftime(form)
    (advised,) = re.findall("format='(.*?)'", message(TABLE.assign(day=text)))
    assert_array_equal(pd.to_datetime(text, format=advised), DATES)


def test_dates_that_could_be_either_way_round_get_both_formats():
    X = TABLE.assign(day=DATES.dt.strftime("%d/%m/%Y"))[:10]
    assert re.search("'%d/%m/%Y'.* day comes first.*'%m/%d/%Y'", message(X))


def test_a_renamed_column_is_pointed_out_later():
    schema = Schema("Model", "pump", "day")
    schema.learn(TABLE)
    with pytest.raises(ValueError, match="Rename 'Heat ' to 'heat'"):
        schema.read(TABLE.rename(columns={"heat": "Heat "}))


def test_a_text_column_is_sent_where_the_estimator_takes_it():
    schema = Schema("Model", "pump", "day", {"static_cols": None, "regime_cols": None})
    with pytest.raises(ValueError, match=r"'site' holds text.*static_cols.*regime_cols"):
        schema.learn(TABLE.assign(site="North"))
    with pytest.raises(ValueError, match="regime_cols"):
        skrel.RULRegressor(unit_col="pump", time_col="day").fit(TABLE.assign(site="North"))


@pytest.mark.parametrize("form", ["\u2212{}", "{}-", "({})"])
def test_the_advice_for_negative_numbers_keeps_their_sign(form):
    column = TABLE.heat.map(form.format).mask(TABLE.day == 3, "1.5")
    pattern, new = re.search(
        "replace\\(r'(.*)', r'(.*)',", message(TABLE.assign(heat=column))
    ).groups()
    mended = pd.to_numeric(column.str.replace(pattern, new, regex=True))
    assert_array_equal(mended, (-TABLE.heat).mask(TABLE.day == 3, 1.5))


@pytest.mark.parametrize(
    ("cell", "options"),
    [("1.486", ["thousands='.'", "to_numeric"]), ("1,486", ["decimal=','", "thousands=','"])],
)
def test_a_number_that_reads_two_ways_gets_both(cell, options):
    assert all(option in message(TABLE.assign(speed=cell)) for option in options)


def test_rows_that_end_in_a_separator():
    header, _, rows = TABLE.assign(heat=TABLE.day).to_csv(index=False).partition("\n")
    with pytest.warns(UserWarning, match="index_col=False"):
        learn(read(header + "\n" + rows.replace("\n", ",\n"))[:15])
