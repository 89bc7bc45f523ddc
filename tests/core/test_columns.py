"""Columns as loggers write them, through each function that takes a record."""

from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal

import numpy as np
import pytest
import scipy.signal

import control_moment as cm
from control_moment._core.columns import read_clock, read_signals

NAN = np.nan
SPRING = datetime(2026, 3, 29, 1, tzinfo=UTC)


class Berlin(tzinfo):
    """Summer time begins at 2 o'clock on the wall."""

    def utcoffset(self, when):
        return timedelta(hours=1) + self.dst(when)

    def dst(self, when):
        return timedelta(hours=1 if when.replace(tzinfo=None) >= datetime(2026, 3, 29, 2) else 0)


ZONE = Berlin()
CLOCKS = {
    "summer time": [datetime(2026, 3, 29, *hm, tzinfo=ZONE) for hm in [(1, 59), (3, 0), (3, 2)]],
    "offsets": ["2026-03-29T01:59+01:00", "2026-03-29T03:00+02:00", "2026-03-29T01:02Z"],
    "ISO with blanks": [" 2026-01-01 00:00:00", "2026-01-01 00:01:00 ", "2026-01-01T00:03"],
    "bytes": np.array([b"2026-01-01 00:00", b"2026-01-01 00:01", b"2026-01-01 00:03"]),
    "times of day": [time(23, 58), time(23, 59), time(0, 1)],
    "times of day as text": ["9:59:30.5", "10:00:30.5", "10:02:30.5"],
    "durations": [timedelta(minutes=each) for each in (0, 1, 3)],
    "numpy": np.datetime64("2026-01-01T08:00") + np.array([0, 1, 3]),
    "a list of numpy's": list(
        np.datetime64("2026-01-01T08:00", "ns") + 60 * 10**9 * np.r_[0, 1, 3]
    ),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_a_clock_counts_in_seconds(name):
    clock = read_clock(CLOCKS[name])
    assert (clock.times.tolist(), clock.is_in_seconds) == ([0, 60, 180], True)


@pytest.mark.parametrize("gap", [None, NAN, "", " ", np.ma.masked])
@pytest.mark.parametrize(
    ("first", "last", "is_in_seconds"),
    [
        (0, 86400, False),
        ("0", "8.64e4", False),
        ("2026-01-01", "2026-01-02", True),
        (date(2026, 1, 1), date(2026, 1, 2), True),
        ("00:00:00", "24:00:00", True),
    ],
)
def test_a_missing_time_is_nan(first, gap, last, is_in_seconds):
    clock = read_clock([first, gap, last])
    np.testing.assert_array_equal(clock.times, [0, NAN, 86400])
    assert clock.is_in_seconds == is_in_seconds


@pytest.mark.parametrize("kind", [int, float, "M8[s]", "m8[s]", str])
def test_a_masked_time_is_nan(kind):
    column = np.ma.array(np.array([0, -9999, 2]).astype(kind), mask=[0, 1, 0])
    np.testing.assert_array_equal(read_clock(column).times, [0, NAN, 2])


MASKED = np.ma.masked_equal([1, -9999, 3], -9999)


@pytest.mark.parametrize(
    "table",
    [
        [MASKED, [4, 5, 6]],
        np.ma.array([MASKED, [4, 5, 6]]).T,
        list(np.ma.array([MASKED, [4, 5, 6]]).T),
        [["1", "", " 3.0"], [Decimal(4), 5, 6]],
        [(1, 4), (None, "5"), (3, 6)],
        np.array([["1", "nan", "3"], ["4", "5", "6"]]),
        {"a": MASKED, "b": range(4, 7)},
    ],
)
def test_signals_are_read_either_way_up_with_their_gaps(table):
    values, _ = read_signals(table, "outputs", "y", 3)
    np.testing.assert_array_equal(values, [[1, NAN, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    ("times", "table", "words"),
    [
        (range(3), [1, "Bad", "Bad"], "outputs has 'Bad' in row 1.*1 later.*to_numeric"),
        (range(3), {"TI.PV": [1, 2, "1,5"]}, "column 'TI.PV' of outputs has '1,5' in row 2"),
        (range(3), [[1, 2, 3], [1, np.inf, 3]], "column 1 of outputs contains infinity in row 1"),
        (range(3), [[1, 2, 3], [1, 2]], r"column 1 of outputs has shape \(2,\), expected \(3,\)"),
        (range(3), [[1, 2], [1], [1, 2]], "outputs has 1 values in row 1.*2 in the first"),
        (range(3), [1, [2, 3], 4], r"outputs has \[2, 3\] in row 1"),
        (range(3), [1, 2j, 3], "in row 1.*not a real number"),
        (range(3), CLOCKS["numpy"], "outputs holds times"),
        (range(3), np.eye(4, 2), r"outputs has shape \(4, 2\)"),
        (range(3), None, "outputs is missing"),
        ([0, "Bad", 2], range(3), "timepts has 'Bad' in row 1"),
        ([0, [1, 2], 3], range(3), r"timepts has \[1, 2\] in row 1"),
        (["12:30", "12:31"], range(2), "timepts has '12:30' in row 0.*'14:05:00'"),
        ([SPRING, "2026-03-29 02:00"], range(2), "without a zone.*row 1.*with a zone in row 0"),
        ([0, 1, 2, 1, 4], range(5), "runs backwards in row 3"),
        ([0, NAN, 1, 1, 4], range(5), "repeats a time in row 3"),
        ([None, None], range(2), "no times"),
        (np.eye(3), range(3), "expected one column"),
    ],
)
def test_an_error_names_the_column_and_the_row(times, table, words):
    with pytest.raises(cm.MomentError, match=words):
        cm.find_tones(times, table)


TIMES = np.arange(3000) / 100
HUM = 2 * np.sin(40 * TIMES) + np.random.default_rng(0).normal(0, 0.1, 3000)
IS_LOST = (np.random.default_rng(1).random(3000) < 0.05) & (TIMES > 0)
STAMPS = [(SPRING + timedelta(seconds=t)).astimezone(timezone(timedelta(hours=2))) for t in TIMES]
LOGS = {
    "masked values": (TIMES, np.ma.array(np.where(IS_LOST, -9999, HUM), mask=IS_LOST)),
    "masked times": (np.ma.array(np.where(IS_LOST, -9999, TIMES), mask=IS_LOST), HUM),
    "dropped rows": (TIMES[~IS_LOST], HUM[~IS_LOST]),
    "date-times, newest first": (STAMPS[::-1], HUM[::-1, None]),
    "text": ([each.isoformat(" ") for each in STAMPS], HUM.astype(str)),
}


def assert_all_find_the_hum(times, values):
    tone = cm.SignalGenerator.sinusoid(40)
    np.testing.assert_allclose(cm.find_tones(times, values)(TIMES), 2 * tone(TIMES), atol=0.02)
    np.testing.assert_allclose(
        cm.estimate_moment(times, values, tone).moment, 2 * tone.L, atol=0.02
    )
    spectrum = cm.Spectrum.from_record(times, values)
    assert spectrum.rms == pytest.approx(HUM.std(), rel=0.01)
    assert np.abs(spectrum._parts[0].filter.peaks - 40).min() < 0.1


@pytest.mark.parametrize("name", LOGS)
def test_every_function_reads_a_log(name):
    assert_all_find_the_hum(*LOGS[name])


def test_every_function_reads_a_frame():
    pd = pytest.importorskip("pandas")
    stamps = pd.to_datetime(STAMPS).tz_convert(timezone(timedelta(hours=-5)))
    log = pd.DataFrame({"time": stamps, "VT.PV": pd.array(HUM).copy()}, index=TIMES + 7)
    log.loc[IS_LOST, "VT.PV"] = pd.NA
    log.iloc[9, 0] = pd.NaT
    assert_all_find_the_hum(log["time"], log[["VT.PV"]])
    assert_all_find_the_hum(log[["time"]], log["VT.PV"].astype("string"))
    assert read_signals(log[["VT.PV"]], "outputs", "y", 3000)[1] == ["VT_PV"]


@pytest.mark.parametrize("flaw", ["scattered gaps", "a long gap", "jitter"])
def test_a_spectrum_keeps_its_shape_on_an_uneven_record(flaw):
    rng, fine, count = np.random.default_rng(0), 10, 8000
    poles = np.poly(np.exp(np.array([-0.02 + 0.8j, -0.02 - 0.8j]) / fine)).real
    signal = scipy.signal.lfilter([1], poles, rng.normal(size=fine * count))
    even, noise = fine * np.arange(count), rng.normal(0, 0.1 * signal.std(), count)
    moved = even + rng.integers(0, 8, count) if flaw == "jitter" else even
    is_kept = {
        "scattered gaps": rng.random(count) > 0.1,
        "a long gap": abs(even / even[-1] - 0.4) > 0.1,
        "jitter": even >= 0,
    }[flaw]

    def density(times, values):
        shaping = cm.Spectrum.from_record(times / fine, values)._parts[0].filter
        omega = np.array([0.2, 0.6, 0.8, 1, 2])
        return np.linalg.norm(
            shaping.system.response(np.exp(1j * omega * shaping.timebase.period)), axis=2
        )

    found = density(moved[is_kept], (signal[moved] + noise)[is_kept])
    np.testing.assert_allclose(found, density(even, signal[even] + noise), rtol=0.2)
