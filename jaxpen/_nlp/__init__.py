"""All the terms as one nonlinear programme: its values, its Jacobian and its Hessians."""
