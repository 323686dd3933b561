"""The public finders: thin classes over the engine."""
