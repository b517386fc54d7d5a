"""The progress bar of the Python loop."""

import sys
from typing import Any

from jaxpen._driver.executor import Signal
from jaxpen._driver.transitions import DONE


class ProgressBar:
    """A line on standard error with the iterations, the samples and the estimated residuals."""

    def __init__(self, show: bool | None) -> None:
        self._bar: Any = None
        if show or (show is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="jaxpen", unit=" iterations", leave=bool(show))

    def update(self, signal: Signal) -> None:
        """Of a batch, show how many runs have ended and the largest figures of the others."""
        if self._bar is None:
            return
        ended = signal.phase == DONE
        shown = ended if ended.all() else ~ended
        parts = [f"{ended.sum()}/{ended.size} runs ended"] if ended.size > 1 else []
        if signal.samples.any():
            parts.append(f"samples {signal.samples[shown].max():.3g}")
        parts.append(f"stationarity {signal.stationarity[shown].max():.1e}")
        parts.append(f"violation {signal.violation[shown].max():.1e}")
        self._bar.set_postfix_str(", ".join(parts), refresh=False)
        self._bar.update(int(signal.iterations.max()) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
