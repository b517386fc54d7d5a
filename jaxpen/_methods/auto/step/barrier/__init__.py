"""The primal-dual interior-point step, for many constraints.

It follows Wächter and Biegler (2006), with the paper's ℓ₂ penalty in place of their filter. Barrier
parameters, shifts, errors and penalties are measured in multiples of the gradient's scale.
"""
