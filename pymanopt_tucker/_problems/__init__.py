"""Costs, and their local models."""
