"""Readers of users' files. Foreign conventions are converted here and nowhere else."""
