"""The tides of the IERS Conventions: in the gravity field and in the Earth's rotation.

Equations are numbered as in Petit and Luzum (editors), "IERS Conventions (2010)". All are summed on
the host, ahead of any integration.
"""
