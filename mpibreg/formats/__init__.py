"""From the bytes of a file to an array with its axes and units, one module for each family of formats."""
