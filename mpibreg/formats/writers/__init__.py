"""A result in each format that `-o` can name."""
