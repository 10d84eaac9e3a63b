"""The pipelines that make, extend and upgrade a map."""
