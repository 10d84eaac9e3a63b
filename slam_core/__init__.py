"""What client, server and map builder share."""

import os

# gRPC reads these when it is first imported.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # We report its failures ourselves, in one line.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")  # Our child processes always exec.
