"""Small maps (Lynen et al. 2020, section 7)."""
