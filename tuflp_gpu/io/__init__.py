"""Only for old pickles, which look for an error here."""
