"""Generated clips, the edits of a forger and the channels of distribution."""
