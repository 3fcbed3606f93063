"""Running several optimizers on one problem."""
