"""The finders: thin public classes over one pipeline."""
