"""From depth maps to the tiles of a simplified mesh."""
