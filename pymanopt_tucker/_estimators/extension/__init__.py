"""New slices for a fitted tensor, whose core and other factors stay."""
