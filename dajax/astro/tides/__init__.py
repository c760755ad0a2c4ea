"""The tides of the IERS Conventions: in the gravity field, the Earth's rotation and the stations.

Equations are numbered as in Petit and Luzum (editors), "IERS Conventions (2010)". All are summed on
the host, ahead of any integration.
"""
