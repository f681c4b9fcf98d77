"""Rank 0: the serving loop, stopping, who is late, and who holds which rows."""
