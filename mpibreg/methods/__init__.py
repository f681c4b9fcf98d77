"""Each algorithm's central rule and worker rule: no MPI, no clock, no files."""
