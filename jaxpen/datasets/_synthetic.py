"""The demo's built-in data, which needs no file and no extra."""

import numpy as np

ROWS = 10_000
# Enough features for the paper's random constraints to be feasible.
NUMERIC_FEATURES = 40
CATEGORY_COUNTS = (2, 3, 5, 6, 8, 16)


def synthetic_examples() -> tuple[np.ndarray, np.ndarray]:
    """Return normal and one-hot features, with labels from a logistic model. Always the same."""
    # Unlike Generator's, RandomState's stream is fixed across versions of NumPy.
    random = np.random.RandomState(0)
    blocks = [random.standard_normal((ROWS, NUMERIC_FEATURES))]
    blocks += [np.eye(count)[random.randint(count, size=ROWS)] for count in CATEGORY_COUNTS]
    features = np.hstack(blocks)
    weights = 0.4 * random.standard_normal(features.shape[1])
    scores = features @ weights + random.logistic(size=ROWS)
    return features, np.where(scores > 0, 1.0, -1.0)
