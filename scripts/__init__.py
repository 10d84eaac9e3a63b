"""Generators of committed files: the gRPC stubs, and the references of the manual."""
