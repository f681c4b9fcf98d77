"""One module for each part of run/benchmark, and the figures of the paper."""
