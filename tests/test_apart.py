"""Tests that need a process of their own, since JAX fixes its devices and flags at the start."""

import os
import subprocess
import sys
from pathlib import Path

AS_SHIPPED = (
    "tests/driver/two_ways.py",
    "tests/methods/auto/test_verdicts.py::test_equal_risk_shares_in_small_units[float32]",
    "tests/methods/auto/test_verdicts.py::test_a_cubic_in_large_units[float32]",
    "tests/methods/auto/test_verdicts.py::test_an_expectation_in_small_units",
    "tests/methods/auto/test_verdicts.py::test_a_sampled_saddle_at_zeros_is_left",
    "tests/methods/auto/test_verdicts.py::test_the_default_loosens_to_the_rounding_floor_and_says_so",
    "tests/test_docs.py::test_a_pages_blocks_run_in_order[README.md]",
)


def assert_pass(tests, **environment):
    finished = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *tests],
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr


def test_with_the_default_precision_and_compiler_settings():
    assert_pass(AS_SHIPPED, JAXPEN_TEST_AS_SHIPPED="1", XLA_FLAGS="")


def test_on_four_devices():
    tests = "tests/driver/four_devices.py", "tests/constrain/on_devices.py"
    assert_pass(tests, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
