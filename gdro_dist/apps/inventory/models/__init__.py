"""The demand generators that we train."""
