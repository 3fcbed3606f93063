"""Completion: single entries are observed."""
