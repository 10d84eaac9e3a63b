"""Solvers and samplers that client, server and map builder share."""
