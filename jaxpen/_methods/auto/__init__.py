"""`Auto`, the default method: Newton-type steps on the paper's exact penalty, within continuation.

`iteration.py` holds one iteration. `continuation/` chooses the smooth NLP that stands in for the
user's problem, and `step/` takes one step on that NLP.
"""

from jaxpen._methods.auto.method import Auto

__all__ = ["Auto"]
