"""Seeded problems, made without the code under test where that matters."""
