"""Whether code is being traced as a part of a term, as the second stage of a programme is."""

import jax

WITHIN_TERM = jax.make_user_context(False)
"""It keys JAX's own caches, so a user's `jit` that was first traced outside is traced again."""
