"""Points from posed views: triangulation, guided matching and bundle adjustment."""
