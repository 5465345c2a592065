"""How any nominal model is wrapped, sampled and trained."""
