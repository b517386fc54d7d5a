"""The continuation loop: which smooth, deterministic NLP stands in for the user's problem."""
