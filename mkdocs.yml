site_name: xda
site_description: Data assimilation for people who live in xarray
site_dir: build/site
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from elsewhere
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
nav:
  - Tutorial: index.md
  - One analysis:
      - methods.md
      - conventions.md
      - grids.md
      - observations.md
      - checks.md
      - covariances.md
      - results.md
      - tuning.md
      - diagnostics.md
      - command-line.md
  - With a model:
      - time.md
      - models.md
      - particles.md
      - variational.md
      - inversion.md
  - Look up:
      - performance.md
      - limits.md
      - reference.md
      - contributing.md
