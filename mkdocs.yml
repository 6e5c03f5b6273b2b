# `make docs` builds the site. docs/hooks.py adds the home page, the reference and the navigation.
site_name: lava-jax
site_dir: build/site
strict: true
use_directory_urls: false  # so that it opens from a folder, with no server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: readthedocs
  highlightjs: false  # it would load from another host
validation:
  nav: {omitted_files: warn}
  links: {anchors: warn, unrecognized_links: warn}
markdown_extensions:
  - tables
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            members_order: [__all__, source]
            separate_signature: true
            show_signature_annotations: true
            show_source: false
            docstring_section_style: list
