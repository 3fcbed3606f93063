"""The designs, applied to tensor trains."""
