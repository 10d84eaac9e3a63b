"""The answer of a search, under the name that the Ray replicas import."""

from loc_server.search.query import Located

__all__ = ["Located"]
