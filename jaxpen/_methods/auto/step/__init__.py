"""The step loop, on one smooth NLP. It knows nothing of terms, rows, draws or kinks.

`iteration.py` is the listing. `sqp/` and `barrier/` are the two ways to find a direction, and all
else is shared: the scaling, the merit function, the acceptance test, restoration and termination.
"""
