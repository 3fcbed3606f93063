"""Gauss-Newton on a local model, and `Descent`, which draws the steps of any such method."""
