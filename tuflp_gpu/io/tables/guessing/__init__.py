"""From tables and flags to a mapping, and to questions. All vocabulary is here."""
