"""Ways to fit one cost under one penalty: on the full array, or on the manifold."""
