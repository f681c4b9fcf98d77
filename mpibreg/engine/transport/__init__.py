"""How orders and replies travel: over MPI, in one process, or on a simulated clock."""
