"""The one pipeline that serves every finder: its settings, blocks, workers and tasks. Private."""
