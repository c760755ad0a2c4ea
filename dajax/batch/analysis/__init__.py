"""The analysis of a fit on its own Jacobian: outliers, the profile likelihood and curvature."""
