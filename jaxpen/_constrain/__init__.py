"""`constrain`: any optax optimiser, with constraints."""

from jaxpen._constrain.outputs import PerExample
from jaxpen._constrain.transform import constrain

__all__ = ["PerExample", "constrain"]
