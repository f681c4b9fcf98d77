"""A worker's rows and their products: dense, sparse or an operator."""
