"""Fan and cone beams on a circular orbit, and the solve of one volume by all ranks together."""
