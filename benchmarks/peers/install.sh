#!/bin/sh
# Install peers, each in an environment of its own under cache/peers. The benchmarks run those that are there.
set -eu
cd "$(dirname "$0")"
[ $# -gt 0 ] || { echo "usage: $0 PEER..., with any of orbslam3, colmap and learned" >&2; exit 2; }
for peer in "$@"; do
    [ -f "requirements/$peer.txt" ] || { echo "there is no peer $peer: choose orbslam3, colmap or learned" >&2; exit 2; }
    folder="../../cache/peers/$peer"
    "${PYTHON:-python3}" -m venv "$folder"
    "$folder/bin/pip" install --quiet --disable-pip-version-check --requirement "requirements/$peer.txt"
    touch "$folder/installed"
done
