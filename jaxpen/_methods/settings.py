"""The settings that several methods have."""

import dataclasses
from typing import Any

from jaxpen._methods.paper.estimators import Sizes
from jaxpen._problem.validation import checked_count


def static(default: Any) -> Any:
    """A setting that shapes the compiled code."""
    return dataclasses.field(default=default, metadata={"static": True})


def one_per_oracle(name: str, setting: Any) -> tuple[Any, ...]:
    if not isinstance(setting, tuple | list):
        return (setting,) * 3
    if len(setting) != 3:
        raise ValueError(
            f"{name} has {len(setting)} entries. Give one number, or three: for the gradient, the "
            "constraint values and the Jacobian."
        )
    return tuple(setting)


def checked_sizes(name: str, setting: Any, limit: int) -> Sizes:
    sizes = Sizes(*(checked_count(name, size) for size in one_per_oracle(name, setting)))
    if max(sizes) > limit:
        raise ValueError(f"{name} is {max(sizes):,}, and the limit is {limit:,}. Lower it.")
    return sizes
