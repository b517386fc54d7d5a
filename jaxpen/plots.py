"""True objective and residuals against samples. Drawing needs the `plots` extra."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.extras import import_extra
from jaxpen._base.tree import PyTree
from jaxpen._driver.check import check
from jaxpen._problem.problem import Problem
from jaxpen._result.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Curves", "convergence", "curves", "draw"]

# Points that share one pass over the data.
_POINTS_AT_ONCE = 8
_PANELS = {"objective": "objective", "violation": "violation", "kkt": "KKT residual"}
_LINE_STYLES = ("-", "--", ":", "-.")
# User's labels are text: "$" starts no formula.
_PLAIN = {"parse_math": False, "usetex": False}


class Curves(NamedTuple):
    """What `check` finds at the recorded points. Each array but `samples` is runs × points."""

    samples: np.ndarray
    objective: np.ndarray
    stationarity: np.ndarray
    violation: np.ndarray

    @property
    def kkt(self) -> np.ndarray:
        """The larger residual: the least ε for which the point is an ε-KKT point."""
        return np.maximum(self.stationarity, self.violation)


def convergence(
    problem: Problem,
    results: Result | Mapping[str, Result],
    record: Sequence[int],
    *,
    key: Array | None = None,
    **options: Any,
) -> "Figure":
    """Draw the `curves` of one result, or of several by name. `options` go to `draw`."""
    import_extra("matplotlib.figure", extra="plots")
    if isinstance(results, Mapping):
        named = {name: curves(problem, one, record, key=key) for name, one in results.items()}
        return draw(named, **options)
    return draw(curves(problem, results, record, key=key), **options)


def curves(
    problem: Problem,
    result: Result,
    record: Sequence[int],
    *,
    key: Array | None = None,
    samples: int | None = None,
) -> Curves:
    """Evaluate a result's recorded points, up to the end of its longest run.

    The evaluations are charged to no counter.

    Args:
        problem: The problem that was solved.
        result: From `solve`, `sweep` or `vmap`, with `record`.
        record: The same sample counts.
        key: As for `check`. With an `Expectation` it is required, and the residuals are bounds.
        samples: As for `check`.
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"the result is a {type(result).__name__}. Pass what `solve` or `sweep` returned; "
            "`convergence` also takes a dict of those by name."
        )
    if result.recorded is None:
        raise ValueError(
            "the result holds no recorded points. Solve with, for example, "
            "record=range(0, 20_001, 500)."
        )
    grid, batch_axes = np.asarray(record), np.ndim(result.status)
    length = jax.tree.leaves(result.recorded)[0].shape[batch_axes]
    if grid.shape != (length,) or length == 0:
        raise ValueError(
            f"record has shape {grid.shape}, and the result holds {length} points per run. Pass "
            "the sample counts that it was solved with, and at least one."
        )
    order = np.argsort(grid, kind="stable")
    order = order[: np.searchsorted(grid[order], np.max(result.counts.samples)) + 1]
    runs = np.size(result.status)

    def flatten_runs(leaf: Array) -> np.ndarray:
        shape = leaf.shape[batch_axes + 1 :]
        by_run = np.asarray(leaf).reshape(runs, length, *shape)
        return by_run[:, order].reshape(runs * len(order), *shape)

    found = _check_points(problem, jax.tree.map(flatten_runs, result.recorded), key, samples)
    return Curves(grid[order], *found.reshape(3, runs, len(order)))


def draw(
    curves: Curves | Mapping[str, Curves],
    *,
    title: str | None = None,
    log_samples: bool = False,
    axes: Sequence[Any] | None = None,
) -> "Figure":
    """Draw three panels: objective, violation and KKT residual, each as a mean over the runs.

    The band is one standard deviation, cut to the range of the runs. A line breaks off where a run
    is not finite.

    Args:
        curves: One set, or several by name.
        title: Shown above the panels.
        log_samples: Whether the samples' axis is logarithmic.
        axes: Three matplotlib axes to draw on. By default, those of a new figure.
    """
    figures = import_extra("matplotlib.figure", extra="plots")
    named = dict(curves) if isinstance(curves, Mapping) else {"": curves}
    if not named or not all(isinstance(one, Curves) for one in named.values()):
        raise ValueError("there are no curves to draw. Pass what `curves` returns, or a dict.")
    if axes is None:
        axes = figures.Figure(figsize=(12, 4.2), layout="constrained").subplots(1, len(_PANELS))
    if np.shape(axes) != (len(_PANELS),):
        raise ValueError(f"axes has shape {np.shape(axes)}. Pass three, as from subplots(1, 3).")

    for panel, (field, label) in zip(axes, _PANELS.items(), strict=True):
        values = [_mask_diverged(getattr(one, field)) for one in named.values()]
        lines = [
            _draw_mean_and_band(panel, np.asarray(one.samples), runs, index)
            for index, (one, runs) in enumerate(zip(named.values(), values, strict=True))
        ]
        if field != "objective" and any(np.any(runs.mean(0) > 0) for runs in values):
            panel.set_yscale("log")
        if log_samples and any(np.any(np.asarray(one.samples) > 0) for one in named.values()):
            panel.set_xscale("log", nonpositive="mask")
        else:
            panel.locator_params(axis="x", nbins=5)
        panel.set(xlabel="samples", ylabel=label)
        panel.grid(alpha=0.25)

    figure = axes[0].figure
    if isinstance(curves, Mapping):
        where = "outside lower center" if figure.get_constrained_layout() else "lower center"
        # A name that starts with "_" would be dropped, so names are set once the legend stands.
        legend = figure.legend(lines, ["-"] * len(lines), loc=where, ncols=4, frameon=False)
        for text, name in zip(legend.get_texts(), named, strict=True):
            text.set(text=str(name), **_PLAIN)
    if title is not None:
        figure.suptitle(title, **_PLAIN)
    return figure


def _mask_diverged(values: np.ndarray) -> np.ndarray:
    runs = np.atleast_2d(values).astype(float)
    # Past this, a diverged run's variance and the axis's ticks overflow.
    return np.where(np.abs(runs) < 1e100, runs, np.nan)


def _draw_mean_and_band(panel: Any, samples: np.ndarray, runs: np.ndarray, index: int) -> Any:
    mean, deviation = runs.mean(0), runs.std(0)
    style = _LINE_STYLES[index // 10 % len(_LINE_STYLES)]
    marker = "o" if len(samples) == 1 else None
    (line,) = panel.plot(samples, mean, color=f"C{index % 10}", linestyle=style, marker=marker)
    if len(runs) > 1:
        low = np.maximum(mean - deviation, runs.min(0))
        high = np.minimum(mean + deviation, runs.max(0))
        panel.fill_between(samples, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    return line


def _check_points(problem: Problem, points: PyTree, key: Array | None, samples: int | None) -> Any:
    """Return the objective and both residuals, 3 × points, from equal groups that compile once."""
    count = len(jax.tree.leaves(points)[0])
    groups = []
    on_group = jax.vmap(lambda params: check(problem, params, key=key, samples=samples)[:3])
    for start in range(0, count, _POINTS_AT_ONCE):
        chosen = np.minimum(np.arange(start, start + _POINTS_AT_ONCE), count - 1)
        group = jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen], points)
        groups.append(np.stack(on_group(group)))
    return np.concatenate(groups, axis=1)[:, :count]
