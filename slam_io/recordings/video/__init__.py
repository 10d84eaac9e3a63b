"""Video files, webcams and network streams."""
