"""The gallery's examples of `solve`, in their quick mode and in float32."""

import numpy as np
import pytest

pytest.importorskip("matplotlib")

from examples import levees, loaded_plate, lunar_landing, predictive_control, reservoir


@pytest.fixture
def run(float32, tmp_path):
    def quickly(example):
        found = example.main(["--quick", "--output", str(tmp_path / "figure.png")])
        assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
        return found

    return quickly


def test_the_lander_throttles_from_full_to_least_and_back(run):
    result = run(lunar_landing)
    thrust = np.asarray(result.params["thrust"])
    assert result.success and result.objective == pytest.approx(617, abs=1)
    assert thrust[1] == thrust[-2] == 45_000 and thrust[len(thrust) // 3] == 4500


def test_the_cars_pass_the_pillar_and_park(run):
    paths, iterations, successes = run(predictive_control)
    distances = np.linalg.norm(paths[..., :2] - predictive_control.PILLAR, axis=-1)
    assert successes.all() and np.median(iterations) <= 6
    assert distances.min() >= predictive_control.RADIUS - 1e-5
    assert np.abs(paths[:, -1, :2]).max() < 0.7


def test_the_plate_is_in_balance_at_its_bounds(run):
    result = run(loaded_plate)
    assert result.success and np.abs(result.params["heating"]).max() == loaded_plate.MOST_HEATING
    assert np.abs(loaded_plate.balance(result.params)).max() < 1e-5


def test_the_reservoir_fails_as_often_as_it_may(run):
    result, failed = run(reservoir)
    assert result.success and 0.28 < failed <= 0.3


def test_the_walls_share_a_risk_of_one_in_a_billion_by_their_marginal_costs(run):
    result, risks = run(levees)
    assert result.success and 0.9e-9 < risks.sum() <= 1e-9
    marginal = levees.COSTS * levees.SPREADS * np.asarray(result.params)
    np.testing.assert_allclose(risks / risks.sum(), marginal / marginal.sum(), atol=0.06)
