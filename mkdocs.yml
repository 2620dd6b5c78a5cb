site_name: pymc-lossbayes
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
extra_css: [style.css]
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
  - Start:
      - Getting started: index.md
      - Which way: choosing.md
  - Gallery:
      - Overview: gallery.md
      - Wage quantiles: gallery/wages.md
      - A mixed model: gallery/chicks.md
      - A panel: gallery/panel.md
      - A survey: gallery/survey.md
      - A binary outcome: gallery/savings.md
      - An instrument: gallery/instrument.md
  - Guide:
      - Writing a loss: losses.md
      - Estimating equations and Cox models: equations.md
      - An existing model: existing-models.md
      - Any statistic: statistics.md
      - Hierarchical models: hierarchical.md
      - Clusters, time and surveys: rows.md
      - Tables, bands and comparisons: reporting.md
      - Recipes: recipes.md
      - Coverage: coverage.md
      - Calibrating η: calibration.md
      - Treatment effects: treatment-effects.md
      - α and base measures: dirichlet-process.md
      - Checking validity: validity.md
      - Large data: large-data.md
      - Cores and clusters: parallel.md
  - Reference:
      - Results and limits: results.md
      - Solvers: solvers.md
      - Methods: methods.md
      - Reproductions: reproductions.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
      - API reference: api.md
