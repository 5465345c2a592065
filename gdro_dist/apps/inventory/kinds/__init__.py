"""What a config can name of this application."""
