"""Estimation in one call, with the rank and the ridge chosen from the data."""
