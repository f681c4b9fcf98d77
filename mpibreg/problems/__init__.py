"""What the workers read: problem files, checks of the data, the partition of the rows, and generated problems."""
