"""A share of the suite again as users get JAX: in float32, with XLA's own optimisation."""

import os
import subprocess
import sys
from pathlib import Path

SHARE = (
    "tests/driver/test_two_ways.py::test_each_way_finds_the_solution_and_keeps_its_bits_when_resumed",
    "tests/methods/auto/test_verdicts.py::test_equal_risk_shares_in_small_units[float32]",
    "tests/methods/auto/test_verdicts.py::test_a_cubic_in_large_units[float32]",
    "tests/methods/auto/test_verdicts.py::test_an_expectation_in_small_units",
    "tests/methods/auto/test_verdicts.py::test_a_sampled_saddle_at_zeros_is_left",
    "tests/methods/auto/test_verdicts.py::test_the_default_loosens_to_the_rounding_floor_and_says_so",
    "tests/test_docs.py::test_a_pages_blocks_run_in_order[README.md]",
)


def test_with_the_default_precision_and_compiler_settings():
    finished = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *SHARE],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"JAXPEN_TEST_AS_SHIPPED": "1", "XLA_FLAGS": ""},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr
