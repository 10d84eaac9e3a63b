"""How work is run: compiled, spread over cores or a cluster, timed, and reported on."""
