"""The minimiser that all fits share: its steps, its trust region, and its search."""
