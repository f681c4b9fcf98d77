"""Readers of the files that laboratory scanners write."""
