"""Losses, geometries, penalties and the certificate: arrays in, arrays out."""
