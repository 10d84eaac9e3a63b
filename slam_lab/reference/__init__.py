"""Reference trajectories, computed offline (Liu et al., LSFB)."""
