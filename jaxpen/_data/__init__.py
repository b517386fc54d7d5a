"""The forms that a table comes in: data frames, sparse matrices and arrays on disk."""
