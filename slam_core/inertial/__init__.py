"""Inertial sensors: their logs, their models, and what follows from integrating them."""
