"""What a config can name. Each file of `data`, `generator` and `problem` is one kind."""
