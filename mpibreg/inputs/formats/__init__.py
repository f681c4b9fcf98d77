"""From the bytes of a file to an array, one module for each family of formats."""
