"""Riemannian Gauss-Newton and the methods that it is compared with."""
