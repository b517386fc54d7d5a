"""Expectations as simulators make them: quasi-Monte Carlo, rare events and jumps."""
