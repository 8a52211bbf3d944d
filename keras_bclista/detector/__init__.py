"""The trained decision of what is a flaw, and the examples that it learns from."""
