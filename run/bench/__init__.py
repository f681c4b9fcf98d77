"""Benchmarks and experiments. The scripts in run/ start them."""
