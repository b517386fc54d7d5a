"""`constrain`: any optax optimiser, with constraints."""

from jaxpen._constrain.terms import PerExample
from jaxpen._constrain.transform import constrain

__all__ = ["PerExample", "constrain"]
