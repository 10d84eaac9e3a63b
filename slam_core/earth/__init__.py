"""The Earth: coordinates, the geoid and the magnetic field."""
