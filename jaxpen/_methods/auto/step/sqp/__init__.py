"""The SQP step: the paper's prox-linear subproblem, in the metric of the Lagrangian's Hessian."""
