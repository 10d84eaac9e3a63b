"""What measures the product: rendered scenes, scoring, reference trajectories, networks and load."""
