"""The public functions, one for each command. They take paths, return typed results, and print nothing."""
