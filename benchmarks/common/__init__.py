"""The systems and the tools that the benchmarks share."""
