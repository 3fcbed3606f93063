"""Comparing optimizers: on one problem, on many, and the checks of a problem's derivatives."""
