"""A slice of benchmarks/identify.py, held to the target of the whole."""

import importlib
from pathlib import Path


def test_no_wrong_sign_no_unstable_gains_and_ku_within_a_tenth(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    sweep = importlib.import_module("identify")
    total = sweep.summary([sweep.score(sweep.case(seed, most_rows=10_000)) for seed in range(10)])
    assert (total["wrong sign"], total["unstable"]) == (0, 0)
    assert total["Ku within 10 %"] >= sweep.TARGET * total["records"]
