"""Visual-inertial tracking (Lynen et al. 2020, section 9)."""
