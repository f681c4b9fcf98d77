"""What turns an instrument's image into a problem: its axes, its PSF, the margin and tiles. Arrays in, arrays out."""
