"""Jacobians and Hessians that are known by their patterns, on the host."""
