"""Solves any Pyomo model through CasADi. It knows nothing of controllers, flowsheets or time."""
