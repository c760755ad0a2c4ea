"""The Gaussian mixture filter."""
