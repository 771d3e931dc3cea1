site_name: torchioc
site_dir: build/site
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  anchors: warn
  omitted_files: warn
hooks: [docs/site_pages.py]
exclude_docs: "*.py*"
markdown_extensions: [pymdownx.superfences, pymdownx.highlight, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            docstring_options: {warnings: false, ignore_init_summary: true}
            merge_init_into_class: true
nav:
  - index.md
  - Guides: [tutorial.md, choosing.md, data.md, controllers.md, noise.md, plans.md, terms.md, mpc.md, observers.md, transfer.md, extending.md, training.md, devices.md]
  - Reference: [api.md, configuration.md, method.md, results.md]
  - Development: [architecture.md, contributing.md]
