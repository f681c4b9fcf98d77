"""What drives a method: MPI, one process or a simulated clock."""
