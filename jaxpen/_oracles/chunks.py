"""How many rows to evaluate at once."""

import jax

from jaxpen._base.tree import PyTree


def row_bytes(row: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(row))


def chunk_rows(row: PyTree, parameters: int) -> int:
    """How many rows to evaluate at once: a CPU's cache, or enough to fill an accelerator."""
    width, on_cpu = row_bytes(row), jax.default_backend() == "cpu"
    fitting = (2**18 if on_cpu else 2**26) // max(width, 1)
    # A large model is read once per chunk, and its activations grow with the chunk.
    least = 64 if parameters > 4096 and width < 2**20 else 16
    return min(max(fitting, least), 2**11 if on_cpu else 2**16)
