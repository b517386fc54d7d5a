"""Checkpoints: resuming, refusing, and outliving failures."""

import errno
import functools
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from experiments import kill
from jaxpen import Status
from jaxpen._files import archive
from tests.format1.make import CALLS
from tests.quick_method import (
    KEY,
    ON_PLANE,
    ON_SPHERE,
    ROWS,
    SPHERE_SOLUTION,
    START,
    Projected,
    assert_same_bits,
    distance,
    plane,
    shifted_distance,
    sphere,
)

KEYS = jax.random.split(KEY, 7)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def solve(**options):
    defaults = {"problem": ON_PLANE, "params": START, "key": KEY, "method": Projected()}
    return jp.solve(**defaults | options)


def solve_by_auto(start=START, **options):
    return jp.solve(ON_SPHERE, start, key=KEY, **options)


def sweep(**options):
    return jp.sweep(ON_PLANE, START, KEYS, method=Projected(risk=0.02), **options)


def saved_iterations(path):
    with np.load(path, allow_pickle=False) as file:
        return file["iterations"]


@pytest.mark.parametrize("call", [solve, solve_by_auto, sweep])
def test_resuming_gives_the_bits_of_one_run(call, path):
    for iterations in (0, 3, 6, 6, 20, None, None):
        resumed = call(max_iterations=iterations, checkpoint=path)
        assert_same_bits(resumed, call(max_iterations=iterations))
        np.testing.assert_array_equal(saved_iterations(path), resumed.iterations)
    assert resumed.success.any()
    assert os.listdir(path.parent) == [path.name]


def test_resuming_repeats_no_step(path):
    solve(max_iterations=3, checkpoint=path)
    seen = []
    solve(max_iterations=6, checkpoint=path, callback=lambda r: seen.append(int(r.iterations)))
    assert seen == [4, 5, 6]


def test_checks_of_an_expectation_keep_their_bits(path):
    def sample(key):
        return jax.random.normal(key, (1,))

    problem = jp.Problem(jp.Expectation(shifted_distance, sample), equality=plane)
    for iterations in (2, None, None):
        resumed = solve(problem=problem, max_iterations=iterations, checkpoint=path)
    assert resumed.success
    assert_same_bits(resumed, solve(problem=problem))


def test_the_sample_budget_is_a_total_and_may_be_raised(path):
    assert solve(max_samples=10, checkpoint=path).counts.samples == 8
    assert solve(max_samples=10, checkpoint=path).counts.samples == 8
    assert_same_bits(solve(max_samples=21, checkpoint=path), solve(max_samples=21))


def test_a_converged_run_goes_on_under_a_tighter_tolerance(path):
    loose = solve_by_auto(tol=1e-3, checkpoint=path)
    tight = solve_by_auto(tol=1e-12, checkpoint=path)
    assert loose.success
    assert tight.success
    assert tight.iterations > loose.iterations
    np.testing.assert_allclose(tight.params, SPHERE_SOLUTION, atol=1e-11)


def test_changed_code_cannot_inherit_a_success(path):
    before = solve_by_auto(checkpoint=path)
    wider = jp.Problem(jp.FiniteSum(distance, ROWS), equality=lambda x: sphere(x) - 3)
    spent = jp.solve(wider, START, key=KEY, checkpoint=path, max_iterations=int(before.iterations))
    assert spent.status == Status.BUDGET_SPENT
    np.testing.assert_allclose(spent.violation, 3, atol=1e-5)
    after = jp.solve(wider, START, key=KEY, checkpoint=path)
    assert after.success
    assert after.counts.samples > before.counts.samples
    np.testing.assert_allclose(after.params, 2 * SPHERE_SOLUTION, atol=1e-6)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_interruption_or_a_callbacks_error_loses_nothing(path, error):
    def fail(result):
        if result.iterations == 4:
            raise error

    try:
        assert solve(checkpoint=path, callback=fail).status == Status.INTERRUPTED
    except RuntimeError:
        assert error is RuntimeError
    assert saved_iterations(path) == 4
    assert_same_bits(solve(checkpoint=path), solve())


def _rows_with(index, values):
    rows = ROWS.copy()
    rows[index] = values
    return jp.Problem(jp.FiniteSum(shifted_distance, rows), equality=plane)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"problem": _rows_with((300, 1), np.nextafter(ROWS[300, 1], 9))},
            "problem: objective data",
        ),
        ({"problem": _rows_with([1, 2], ROWS[[2, 1]])}, "problem: objective data"),
        ({"problem": jp.Problem(ON_PLANE.objective, inequality=plane)}, "problem: inequality"),
        ({"problem": jp.Problem(ON_PLANE.objective, equality=jnp.sin)}, r"of shape \[3\] in this"),
        ({"problem": jp.Problem(ON_PLANE.objective, plane, bounds=(-9, 9))}, "problem: bounds"),
        ({"params": START.astype(np.float32)}, r"params is float64\[3\] in the file"),
        ({"method": jp.Auto()}, "method is Projected in the file and Auto in this call"),
        ({"method": Projected(rate=0.25)}, "rate is 0.5 in the file and 0.25 in this call"),
        ({"key": KEYS[0]}, "another key"),
        ({"record": [4]}, "another `record`"),
    ],
)
def test_another_call_is_refused_and_the_file_is_left(path, change, cause):
    solve(max_iterations=2, checkpoint=path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        solve(checkpoint=path, **change)
    assert path.read_bytes() == content


def test_another_start_is_refused_unless_it_is_the_saved_point(path, either_precision):
    start = START.astype(either_precision)
    reached = solve_by_auto(start, max_iterations=2, checkpoint=path).params
    content = path.read_bytes()
    with pytest.raises(ValueError, match=r"another start.*give a new path"):
        solve_by_auto(-start, checkpoint=path)
    assert path.read_bytes() == content
    for params in (reached, start):
        assert_same_bits(solve_by_auto(params, checkpoint=path), solve_by_auto(start))


def forget_the_code(path):
    """Make it a file of the first two releases, which kept no record of the code."""
    header, arrays = archive.read(path, "checkpoint")
    del header["code"], header["dtypes"]
    archive.write(path, "checkpoint", archive.Archive(header, arrays))


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_mended_limit_undoes_infeasible(path, either_precision, is_recorded):
    def limited(limit):
        problem = jp.Problem(lambda x: x @ x, inequality=lambda x: limit - x, bounds=(0.0, 1.0))
        return jp.solve(problem, np.ones(2, either_precision), checkpoint=path)

    assert limited(np.array([2.0, 0.5])).status == Status.INFEASIBLE
    if not is_recorded:
        forget_the_code(path)
    mended = limited(np.array([0.25, 0.5]))
    assert mended.success
    np.testing.assert_allclose(mended.params, [0.25, 0.5], atol=1e-4)


@pytest.mark.parametrize("is_recorded", [True, False])
@pytest.mark.parametrize("method", [None, jp.ExactPenalty(step_size=0.5)], ids=["auto", "paper"])
def test_a_flipped_sign_undoes_a_minimum(path, either_precision, method, is_recorded):
    def signed(sign):
        problem = jp.Problem(lambda x: sign * x @ x, bounds=(-1.0, 1.0))
        start = np.full(2, 0.5, either_precision)
        return jp.solve(problem, start, key=KEY, method=method, checkpoint=path)

    np.testing.assert_allclose(signed(1.0).params, 0, atol=1e-4)
    if not is_recorded:
        forget_the_code(path)
    flipped = signed(-1.0)
    assert flipped.success
    np.testing.assert_allclose(flipped.objective, -2, atol=1e-4)


def test_a_change_within_a_callback_undoes_a_minimum(path):
    signs = [1.0]

    def objective(x):
        like = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda: np.float64(signs[0]), like) * x @ x

    problem = jp.Problem(objective, bounds=(-1.0, 1.0))
    assert jp.solve(problem, np.full(2, 0.5), checkpoint=path).success
    signs[0] = -1.0
    assert jp.solve(problem, np.full(2, 0.5), checkpoint=path).objective == pytest.approx(-2)


def test_a_second_live_run_on_a_path_is_refused(path):
    def second_run(_):
        with pytest.raises(ValueError, match=r"in use by another run.*path of its own"):
            solve(key=KEYS[0], checkpoint=path)

    assert_same_bits(solve(checkpoint=path, callback=second_run), solve())


@pytest.mark.skipif(os.name != "posix", reason="needs lockf")
def test_another_process_holds_a_path_until_it_is_killed(path):
    hold = "import os, sys; os.lockf(os.open(sys.argv[1], os.O_RDWR | os.O_CREAT), os.F_LOCK, 0)"
    command = sys.executable, "-c", f"{hold}; print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*command, archive.hidden_beside(path, "lock")], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(ValueError, match="in use by another run"):
            solve(checkpoint=path)
        other.kill()
    assert solve(checkpoint=path).success
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(path, mode):
    result_path = path.with_name("result.npz")
    solve(max_iterations=2, checkpoint=path).save(result_path)
    for file in (path, result_path):
        file.chmod(mode)
    solve(checkpoint=path).save(result_path)
    assert saved_iterations(path) == saved_iterations(result_path) > 2
    assert [file.stat().st_mode & 0o777 for file in (path, result_path)] == [mode, mode]


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_truncated_file_is_refused_and_left(path, kept):
    solve(max_iterations=2, checkpoint=path)
    content = path.read_bytes()[: int(kept * path.stat().st_size)]
    path.write_bytes(content)
    with pytest.raises(ValueError, match="truncated or damaged"):
        solve(checkpoint=path)
    assert path.read_bytes() == content


def test_a_result_and_a_checkpoint_are_told_apart(path):
    result = solve(checkpoint=path)
    with pytest.raises(ValueError, match="holds a checkpoint, not a result"):
        jp.Result.load(path)
    result.save(path)
    with pytest.raises(ValueError, match="holds a result, not a checkpoint"):
        solve(checkpoint=path)


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_failed_write_raises_and_loses_no_work(path, monkeypatch, call, either_precision):
    solve = functools.partial(solve_by_auto, START.astype(either_precision))
    solve(max_iterations=2, checkpoint=path)
    content = path.read_bytes()

    def disk_full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, call, disk_full)
        with pytest.raises(OSError, match=r"Could not write.*No space left") as caught:
            solve(checkpoint=path)
    assert caught.value.errno == errno.ENOSPC
    assert_same_bits(caught.value.result.params, solve(max_iterations=3).params)
    assert path.read_bytes() == content
    assert os.listdir(path.parent) == [path.name]
    assert_same_bits(solve(checkpoint=path), solve())


def test_a_bad_path_is_refused_before_any_step(tmp_path):
    (tmp_path / "file").touch()
    for bad, error, cause in [
        (tmp_path, ValueError, "is a folder"),
        (tmp_path / "file" / "run.npz", OSError, "Could not write"),
        (True, TypeError, "path of a file"),
        ("", TypeError, "path of a file"),
    ]:
        with pytest.raises(error, match=cause):
            solve(checkpoint=bad, callback=pytest.fail)


def test_folders_are_made_links_are_kept_and_leftovers_go(tmp_path):
    target, link = tmp_path / "new [1]" / "run*", tmp_path / "link"
    link.symlink_to(target)
    solve(max_iterations=2, checkpoint=link)
    for name in (".run*.0123abcd.partial", ".run2.0123abcd.partial"):
        target.with_name(name).touch()
    solve(max_iterations=3, checkpoint=link)
    assert link.is_symlink()
    assert saved_iterations(target) == 3
    assert sorted(os.listdir(target.parent)) == [".run2.0123abcd.partial", "run*"]


@pytest.mark.parametrize("call", [solve_by_auto, sweep])
def test_a_state_of_another_layout_goes_on_from_its_point(call, path):
    before = call(max_iterations=3, checkpoint=path)
    header, arrays = archive.read(path, "checkpoint")
    arrays = {name.replace("state/", "state/old_"): array for name, array in arrays.items()}
    del header["dtypes"]
    archive.write(path, "checkpoint", archive.Archive(header, arrays))
    with pytest.warns(UserWarning, match="starts afresh"):
        same_budget = call(max_iterations=3, checkpoint=path)
    assert_same_bits(same_budget.params, before.params)
    np.testing.assert_array_equal(same_budget.counts.samples, before.counts.samples)
    after = call(checkpoint=path)
    assert after.success.any()
    assert_same_bits(after.history.objective[..., :3], before.history.objective[..., :3])


@pytest.mark.parametrize("name", CALLS)
def test_checkpoints_of_format_1_resume(name, path):
    shutil.copy(Path(__file__).parents[1] / "format1" / f"{name}_checkpoint.npz", path)
    seen = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*starts afresh from the saved point")
        result = CALLS[name](checkpoint=path, callback=lambda r: seen.append(r.iterations.min()))
    assert seen[0] == 3
    assert result.success.all()
    assert np.abs(result.params - SPHERE_SOLUTION).max() < 1e-5


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_process_ends_with_the_bits_of_an_undisturbed_one(tmp_path):
    outcome = kill.demonstrate(
        "tests.driver.test_checkpoint:long_run", tmp_path, kills=2, seed=0, longest_life=0.5
    )
    assert outcome["same bits"]
    assert 0 < outcome["resumed from"][0] <= outcome["resumed from"][1] < outcome["iterations"]


def long_run(**options):
    return solve(method=Projected(rate=0.05), **options)
