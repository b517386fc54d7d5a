"""The table that `verbose=True` prints, one line for each iteration."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpen._base.arrays import is_host
from jaxpen._methods.protocol import StepKind

_HEADER = (
    f"{'iter':>5} {'objective':>14} {'stationarity':>12} {'violation':>9} {'step':>9} "
    f"{'penalty':>9} {'rows':>13}  kind"
)
_LINES_PER_HEADER = 40


class LogLine(NamedTuple):
    """The method's own estimates after an iteration."""

    iteration: Any
    objective: Any
    stationarity: Any
    violation: Any
    step_length: Any
    penalty: Any
    rows: Any
    kind: Any


def print_line(line: LogLine, is_running: Any) -> None:
    """Print `line`, unless it is of a finished run that `vmap` steps along with the others."""
    if is_host():
        _print(line, is_running)
    else:
        jax.debug.callback(_print, line, is_running)


def _print(line: LogLine, is_running: Any) -> None:
    if not is_running:
        return
    iteration, objective, *residuals, step, penalty, rows, kind = (
        np.asarray(a).item() for a in line
    )
    if iteration % _LINES_PER_HEADER == 1:
        print(_HEADER)
    print(
        f"{iteration:>5} {objective:>14.7e} {residuals[0]:>12.2e} {residuals[1]:>9.2e} "
        f"{step:>9.2e} {penalty:>9.2e} {rows:>13,.0f}  {StepKind(kind).name.lower()}",
        flush=True,
    )
