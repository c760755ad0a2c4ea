"""The particle filter: how its particles are propagated, weighted and drawn afresh."""
