"""The AR page, and the calls of protos/ as JSON over plain HTTP."""
