"""Simulation, Monte Carlo studies, consistency statistics and tuning."""

from dajax.studies.monte_carlo import monte_carlo
from dajax.studies.scenario import Scenario
from dajax.studies.simulation import simulate
from dajax.studies.study import Study

__all__ = ["Scenario", "Study", "monte_carlo", "simulate"]
