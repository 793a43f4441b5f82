site_name: dask_anorm
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            heading_level: 3
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Guide:
      - model.md
      - choosing.md
      - checking.md
      - structures.md
      - covariates.md
      - nlme.md
      - patterns.md
      - noise.md
      - student.md
      - predicting.md
      - uncertainty.md
      - comparing.md
      - reading.md
      - tables.md
      - missing.md
      - stations.md
      - bayes.md
      - trade.md
      - probit.md
      - algebra.md
      - plots.md
      - scaling.md
      - performance.md
  - Reference:
      - commands.md
      - api.md
      - errors.md
      - formats.md
      - limits.md
      - alternatives.md
      - architecture.md
