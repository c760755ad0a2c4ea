import numpy as np
import pytest

from dajax import InputError
from dajax.astro import Ephemeris, Epoch, Tracking, select

EPOCH = Epoch.parse("2020-06-24")


def positions(times, name="G01"):
    return Ephemeris(name, EPOCH + np.asarray(times, float), np.outer(times, np.ones(3)))


def times_of(records):
    return np.concatenate([record.epochs - EPOCH for record in records]).tolist()


def test_files_in_any_order_make_two_arcs_on_one_grid():
    records = [positions(np.arange(3600, 9001, 120)), positions(np.arange(3600, -1, -120))]
    first = select(records, "g01", hours=1, step=1200)
    second = select(records, start=first[-1].epochs[-1], hours=1, step=1200)
    assert times_of(first) == [0, 1200, 2400, 3600] and times_of(second) == [4800, 6000, 7200]
    np.testing.assert_array_equal(first[0].positions[:, 0], times_of(first))
    assert select(records, start=EPOCH + 9000) == []


def test_each_station_is_thinned_by_itself_and_empty_rows_go():
    values = [np.nan, 1, 2, 3]
    records = [
        Tracking("a", EPOCH + np.arange(4.0) + i / 2, name, "range", values)
        for i, name in enumerate("xy")
    ]
    assert times_of(select(records, step=2)) == [1, 3, 1.5, 3.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "several objects.*G01, G05"),
        ({"object": "G02"}, "no object 'G02'"),
        ({"step": 0}, "`step`"),
    ],
)
def test_a_bad_choice_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        select([positions([0]), positions([0], "G05")], **options)
