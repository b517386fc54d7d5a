"""The examples run in their quick mode."""

import pytest

pytest.importorskip("matplotlib")

from examples import channel_flow, fairness, language_model, neyman_pearson


@pytest.mark.parametrize(
    ("example", "tolerance"), [(fairness, 0.01), (neyman_pearson, 0.02), (channel_flow, 0.01)]
)
def test_quick_mode_meets_the_constraint_and_draws(example, tolerance, tmp_path):
    figure = tmp_path / "figure.png"
    assert abs(example.main(["--quick", "--output", str(figure)])) < tolerance
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_the_language_model_keeps_its_limits(float32, tmp_path):
    ratios = language_model.main(["--quick", "--output", str(tmp_path / "figure.png")])
    assert len(ratios) == 4 and 0.9 < max(ratios.values()) < 1.1


def test_missing_data_is_explained(tmp_path, capsys):
    with pytest.raises(SystemExit):
        fairness.main([str(tmp_path)])
    assert "adult.data" in capsys.readouterr().err
