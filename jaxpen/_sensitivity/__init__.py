"""How a solution moves with its problem: derivatives and standard errors."""
