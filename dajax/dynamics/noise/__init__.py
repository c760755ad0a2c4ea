"""Process noise: the covariance that a diffusion adds, and samples of it."""
