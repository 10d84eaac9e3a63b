"""3D models of places: meshes and building outlines."""
