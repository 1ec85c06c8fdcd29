"""Coverage studies: scenarios, the methods that they test, and what is measured."""
