"""Long runs that look for wrong answers and lost work."""
