site_name: pymc-lossbayes
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
hooks: [tools/hooks.py]
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
nav:
  - Getting started: index.md
  - Which posterior: choosing.md
  - Writing a loss: losses.md
  - An existing model: existing-models.md
  - α and base measures: dirichlet-process.md
  - Calibrating η: calibration.md
  - Checking validity: validity.md
  - Treatment effects: treatment-effects.md
  - Cores and clusters: parallel.md
  - Results and limits: results.md
  - Methods: methods.md
  - Reproductions: reproductions.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
  - API reference: api.md
