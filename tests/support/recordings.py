"""One known recording, for the tests that write it in many ways."""

from datetime import datetime, timedelta

import numpy as np
from hypothesis import strategies as st

from loopwright.recordings.options import ReadOptions
from loopwright.recordings.reader import read_recording

TIME = np.arange(40) * 2.0
OUTPUT = np.where(TIME < 10, 20.5, 45.0)
PV = 995.25 + np.arange(40) / 2
EVE = datetime(2025, 1, 31, 23, 59, 30)


def lines(row="{t:g},{u},{y}", header="time,output,pv", start=EVE):
    """`row` may use the seconds t, the stamp d, the output u, the PV y and the row's index i."""
    values = enumerate(zip(TIME, OUTPUT, PV, strict=True))
    body = [row.format(t=t, d=start + timedelta(seconds=t), u=u, y=y, i=i) for i, (t, u, y) in values]
    return header.splitlines() + body


def commas(rows):
    return [row.translate(str.maketrans(".,", ",.")) for row in rows]


@st.composite
def damaged(draw, layouts, longest_cut, characters):
    """The text of one of the layouts, with a few pieces cut out and some of these characters put in their place."""
    content = "\n".join(layouts[draw(st.sampled_from(list(layouts)))])
    damage = st.tuples(st.floats(0, 1), st.integers(0, longest_cut), st.text(characters, max_size=5))
    for share, cut, insert in draw(st.lists(damage, max_size=6)):
        at = int(share * len(content))
        content = content[:at] + insert + content[at + cut :]
    return content


def write_and_read(folder, content, **options):
    path = folder / "trend.csv"
    path.write_bytes(content if isinstance(content, bytes) else "\n".join(content).encode())
    return read_recording(path, ReadOptions(**options))


def assert_same(recording):
    np.testing.assert_allclose(recording.time, TIME, atol=1e-4)
    np.testing.assert_array_equal(recording.output, OUTPUT)
    np.testing.assert_array_equal(recording.pv, PV)
