"""The ways in which a tensor is measured."""
