"""Regression on full covariate arrays: in memory, on disk or on a cluster."""
