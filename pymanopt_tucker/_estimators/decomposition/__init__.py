"""The rank and the start for least squares on a whole array."""
