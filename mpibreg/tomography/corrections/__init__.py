"""Steps from a detector's frames to line integrals that a projector can explain. Arrays are (view, row, bin)."""
