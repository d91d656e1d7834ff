site_name: mdq
strict: true
exclude_docs: "*.py"
nav:
  - index.md
  - kernels.md
  - models.md
  - command-line.md
  - cube.md
  - pictures.md
  - devices.md
  - pitfalls.md
  - benchmarks.md
  - api.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            show_root_heading: true
            show_source: false
