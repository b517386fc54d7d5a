"""`constrain` beside tuned peers: accuracy, cost and convergence."""
