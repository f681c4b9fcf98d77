"""Readers, checks, the row partition and generated problems."""
