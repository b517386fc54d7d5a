"""`Auto`, the default method: SQP on the paper's exact penalty, with an adaptive sample.

`iteration.py` holds one SQP iteration. `barrier/` holds the interior-point steps that replace it
for many sparse constraints.
"""

from jaxpen._methods.auto.method import Auto

__all__ = ["Auto"]
