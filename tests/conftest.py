"""Shared set-up: float64 and quick compiling, seeded property tests, and the optional data."""

import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", "JAXPEN_TEST_AS_SHIPPED" not in os.environ)

# The tests' time goes into compiling, so they ask XLA for quick code rather than fast code.
_QUICK_COMPILATION = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
_QUICK_COMPILATION += " --xla_cpu_parallel_codegen_split_count=1"
_QUICK_COMPILATION += " --xla_disable_hlo_passes=cpu-parallel-task-assigner,simplify-while-loops,"
_QUICK_COMPILATION += "while-loop-invariant-code-motion,while-loop-constant-sinking"
if jax.__version_info__ < (0, 11):
    _QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILATION)

# Tracing makes many short-lived objects, and looking for cycles among them costs a tenth.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def _memory_kept_low():
    """JAX's caches would grow to gigabytes, and each collection would walk them again."""
    yield
    if sum(_COMPILING) > _CACHED_SECONDS:
        _COMPILING.clear()
        jax.clear_caches()
        gc.unfreeze()
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def data_folder():
    """The folder of public data sets: `$JAXPEN_DATA`, or `shared/data` beside the checkout."""
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXPEN_DATA", beside_checkout))
    if not (folder / "bank-full.csv").exists():
        pytest.skip("needs the public data sets: set JAXPEN_DATA to their folder (docs/data.md)")
    return folder


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def either_precision(request):
    with jax.enable_x64(request.param):
        yield np.dtype(np.float64 if request.param else np.float32)


_COMPILED, _COMPILING = [], []
_CACHED_SECONDS = 35


@jax.monitoring.register_event_duration_secs_listener
def _note_compilation(event, seconds, **about):
    if "backend_compile" in event:
        _COMPILED.append(about)
        _COMPILING.append(seconds)


@pytest.fixture
def compilations():
    """One entry for each program that XLA compiles. Clear it to start counting."""
    return _COMPILED


def pytest_configure(config):
    # The tests of a file share compilations, so `pytest -n` keeps each file on one worker.
    if getattr(config.option, "dist", None) == "load":
        config.option.dist = "loadfile"
        config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    """Files of a few long tests go first, so that no worker is left alone with one at the end."""
    long = "apart", "plotted_examples", "gallery"
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in long)
