"""Running and measuring the product: scenes, scoring, networks, load and reports."""
