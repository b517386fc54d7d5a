"""A compiled call that runs past its deadline is given up."""

import threading
import time

import pytest

from jaxpen._base.arrays import OutOfTime
from jaxpen._base.workers import in_threads


def test_the_caller_stops_waiting_and_no_further_call_begins():
    release, begun = threading.Event(), []

    def program(number):
        begun.append(number)
        release.wait(60)

    with pytest.raises(OutOfTime):
        in_threads(program, [(0,), (1,)], 1, time.monotonic() + 0.05)
    assert 1 not in begun
    release.set()
