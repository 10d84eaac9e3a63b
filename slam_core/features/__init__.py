"""Image features and the indexes that search them."""
