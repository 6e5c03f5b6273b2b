"""The paper's tables, from stored scores."""
