"""Loads a PEtab problem as a dajax model with experiments, to hold the fits against that suite.

It covers format 1 with an SBML model, and needs the extra `petab`. See Schmiester and others,
"PEtab: Interoperable Specification of Parameter Estimation Problems in Systems Biology".
"""
