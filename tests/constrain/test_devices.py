"""On four devices, `pmap`, `shard_map` and `jit` agree with one."""

import os
import subprocess
import sys
from pathlib import Path


def test_on_four_cpu_devices():
    script = Path(__file__).with_name("on_devices.py")
    finished = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", script],
        env={**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"},
        cwd=script.parents[2],
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr
