"""Seeded problems with known solutions, in random units. `experiments.accuracy` runs many more."""

import pytest

from experiments import accuracy


@pytest.mark.parametrize(
    ("suite", "count"),
    [
        ("rescaled, float64", 18),
        ("rescaled, float32", 18),
        ("convex QPs, float32", 18),
        ("raw linear models, float32", 6),
    ],
)
def test_nearly_all_succeed_at_the_solution_and_none_elsewhere(suite, count):
    score = accuracy.score(suite, range(count))
    assert score["succeeded elsewhere"] == []
    assert len(score["failed"]) <= count // 100
