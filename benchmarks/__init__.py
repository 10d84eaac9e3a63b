"""Speed, memory and accuracy, beside a peer or a baseline in the same run. See docs/benchmarks.md."""
