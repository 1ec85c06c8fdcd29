"""What is predicted: the rows of a result, what the sample shows of them, and their values."""
