"""Prediction intervals, from the residuals that a fit held out."""
