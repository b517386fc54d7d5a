"""One term with its derivatives: a mean of rows, a function of means, a tail or a kinked one."""
