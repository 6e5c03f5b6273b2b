"""One module per upstream model. Each imports torch, so only the registry imports them."""
