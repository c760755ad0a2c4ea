import numpy as np
import pytest

from dajax._base.errors import InputError
from dajax.io.csv.samples import read_samples

LOG = "time,pump,remark\n0,1.5,on\n0.5,-2.25,\n2,0,off\n"
SAVED = {
    "plain": LOG,
    "semicolons": LOG.replace(",", ";").replace(".", ","),
    "tabs": LOG.replace(",", "\t"),
    "spaces": "pump time\n1.5 0\n-2.25 0.5\n0 2\n",
    "aligned header": "time   pump\n0 1.5\n0.5 -2.25\n2 0\n",
    "aligned": "flow rate  pump  time  tag\n9  1.5  0  a b\n9  -2.25  0.5  a b\n9  0  2  a b\n",
    "title": f"Log of time and pump\n\n{LOG}",
    "numpy": f"# {LOG}",
    "numpy, with spaces": "# time pump\n0 1.5\n0.5 -2.25\n2 0\n",
    "counted": "#,time,pump\n1,0,1.5\n2,0.5,-2.25\n3,2,0\n",
    "units": LOG.replace("remark\n", "remark\ns,1/min,\n"),
    "capitals": LOG.upper(),
    "namesake": "Time,time,pump\n9,0,1.5\n8,0.5,-2.25\n7,2,0\n",
    "another rate": LOG.replace("2,0,", "1,,x\n2,0,"),
}


def read(tmp_path, text, time="time", columns=("pump",), jumps=True):
    (tmp_path / "log.csv").write_text(text)
    return read_samples(tmp_path / "log.csv", time, columns, jumps)


@pytest.mark.parametrize("way", SAVED)
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, way):
    times, values, notes = read(tmp_path, SAVED[way])
    np.testing.assert_array_equal(times, [0, 0.5, 2])
    np.testing.assert_array_equal(values, [[1.5], [-2.25], [0]])
    assert bool(notes) == (way in ("units", "another rate"))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (LOG, {"columns": ["pomp"]}, "column 'pomp'; line 1 has 'time', 'pump', 'remark'"),
        ("0,1\n2,3\n", {}, "no header that names a column 'time'"),
        (LOG.replace("remark", "pump"), {}, "line 1: 2 columns are named 'pump'"),
        ("time,pump\n", {}, "line 1: there is no row of numbers"),
        ("time,pump\n0,\n", {}, "the column 'pump' is empty"),
        (LOG.replace("-2.25", "high"), {}, "line 3: 'pump' must be a number, not 'high'"),
        (LOG.replace("1.5", '"1\n5"'), {}, "line 2: 'pump' must be a number"),
        (LOG.replace("1.5", "inf"), {}, "line 2: 'pump' must be a number"),
        (LOG.replace("0.5", "2026-01-01"), {}, "line 3: 'time' must be a number"),
        (LOG.replace("0.5", ""), {}, "line 3: 'time' has no value"),
        (LOG.replace("0.5", "#DIV/0!"), {}, "line 3: 'time' must be a number, not '#DIV/0!'"),
        (LOG.replace("0.5", "3"), {}, "line 4: the time 2 follows 3; sort"),
        (LOG.replace("0.5", "0"), {"jumps": False}, "line 3: the time 0 follows 0; a cubic"),
        (LOG.replace("1.5", "1,5"), {}, "line 2: more cells than the 3 names"),
        (LOG.replace(",0,off", ""), {}, "line 4: 1 cells under 3 names"),
        ("time,a,b\n0,1,\n", {"columns": ["a", "b"]}, "line 2: 'b' has no value"),
        (SAVED["another rate"], {"time": None}, "line 4: 'pump' has no value"),
        ("pump\n1\n\n3\n", {"time": None}, "line 3: no sample is here"),
        ("pump\n\n1\n3\n", {"time": None}, "line 2: no sample is here"),
        ("pump\nerror\n3\n", {"time": None}, "line 2: 'pump' must be a number"),
    ],
)
def test_a_fault_gets_its_line(tmp_path, text, options, words):
    with pytest.raises(InputError) as caught:
        read(tmp_path, text, **options)
    assert words in str(caught.value)
