"""The two examples, in their quick mode. The first is the test of the compiled, batched forms."""

import numpy as np
import pytest

pytest.importorskip("matplotlib")

from examples import frontier, learned_level


def test_the_frontiers_slope_is_that_of_its_points(tmp_path):
    figure = tmp_path / "figure.png"
    limits, means, slopes, errors = frontier.main(["--quick", "--output", str(figure)])
    np.testing.assert_allclose(slopes[1], (means[2] - means[0]) / np.ptp(limits), rtol=1e-3)
    # About the error of a mean of returns whose root mean square is the limit.
    np.testing.assert_allclose(errors, limits / frontier.MONTHS**0.5, rtol=0.3)
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_the_learned_level_lowers_the_validation_loss(tmp_path):
    figure = tmp_path / "figure.png"
    levels, losses = learned_level.main(["--quick", "--output", str(figure)]).T
    assert (np.diff(levels) > 0).all() and (np.diff(losses) < 0).all()
    assert figure.read_bytes().startswith(b"\x89PNG")
