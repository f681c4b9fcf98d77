"""Scans: the files of scanners, corrections, the rotation axis, beams and their projectors, and `reconstruct`."""
