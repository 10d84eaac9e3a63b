"""The process that a server starts to turn an uploaded scan into a map, or to add it to one."""
