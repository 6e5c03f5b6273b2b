"""Evidence on one timeline, from marks' readings or from a table."""
