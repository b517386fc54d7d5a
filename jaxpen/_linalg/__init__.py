"""The linear algebra of one step: the SQP subproblem, its metrics and the KKT systems."""
