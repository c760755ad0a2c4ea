"""The iterated update that the maximum a posteriori filters share."""
