"""Speed and quality beside a peer in the same run. Each module has a main(arguments)."""
