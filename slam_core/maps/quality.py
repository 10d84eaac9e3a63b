"""What the builder found out about a map, as its manifest records it."""

from pydantic import BaseModel


class Quality(BaseModel):
    """The map's parts, what was left out of it, and the builder's check of its result."""
