"""What all HTTP ports share, and the GeoPose port."""
