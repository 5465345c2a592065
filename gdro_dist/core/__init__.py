"""What every layer uses: errors, statuses, tensors, files, settings and progress."""
