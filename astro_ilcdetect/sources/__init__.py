"""From filtered maps to measured sources and their table. Private."""
