"""What every method returns, and how that prints and plots."""
