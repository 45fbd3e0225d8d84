from pathlib import Path

import pytest

from loopwright.hil import run_scenario


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).with_name("scenarios").glob("*.toml")), ids=lambda path: path.stem
)
def test_a_configured_loop_is_tuned_through_the_engine(path):
    result = run_scenario(path)
    assert result.passed, str(result)
