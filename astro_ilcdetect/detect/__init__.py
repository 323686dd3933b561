"""Detection maps, their peaks, and how often noise makes such peaks."""
