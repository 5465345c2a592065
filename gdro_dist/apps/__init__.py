"""The applications, a folder each. General code finds their kinds and commands by name, and never imports them."""
