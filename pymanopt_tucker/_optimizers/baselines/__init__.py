"""The methods that the paper compares Gauss-Newton with."""
