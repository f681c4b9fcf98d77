"""What mpibreg is compared with."""
