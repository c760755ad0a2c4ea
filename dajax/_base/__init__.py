"""What every package stands on: errors, input checks, type aliases and covariance factors."""
