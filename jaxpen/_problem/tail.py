"""What a `Chance` or a `CVaR` becomes once it is traced: the `outer` of its term."""

import dataclasses
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tail:
    """The worst share `level` of a term's rows, as a logistic kernel of `width` sees it.

    Attributes:
        shift: Added to a `Chance`'s smoothed quantile, to make up for the smoothing.
        mixture: That from which a rare tail is drawn, or None.
    """

    is_chance: bool = dataclasses.field(metadata={"static": True})
    level: float = dataclasses.field(metadata={"static": True})
    width: Any
    shift: Any
    mixture: Any = None
