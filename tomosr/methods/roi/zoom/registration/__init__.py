"""Finding where one scan lies within another."""
