"""Gauss-Newton on a local model, and the one loop that runs it or any other method."""
