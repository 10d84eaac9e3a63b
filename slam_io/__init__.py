"""Users' files and devices. Foreign conventions are converted here and nowhere else."""
