from functools import partial

import pytest

from support.recordings import write_and_read


@pytest.fixture
def read(tmp_path):
    return partial(write_and_read, tmp_path)
