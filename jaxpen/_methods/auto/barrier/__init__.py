"""The primal-dual interior-point method that `Auto` uses for many sparse constraints.

It follows Wächter and Biegler (2006), with the paper's ℓ₂ penalty in place of their filter.
"""
