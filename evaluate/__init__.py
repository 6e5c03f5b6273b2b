"""The evaluation recipe: `python -m evaluate configs/paper_tables.toml --out DIR`."""
