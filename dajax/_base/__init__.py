"""What every package stands on: errors, input checks and array kernels."""
