"""The server's ports, sessions and workers. Nothing else in loc_server knows of gRPC or HTTP."""
