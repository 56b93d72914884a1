"""From tables and a mapping to an instance. Nothing here guesses."""
