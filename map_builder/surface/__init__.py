"""The coloured surface: a depth map for each view, fused into one mesh."""
