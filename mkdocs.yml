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
exclude_docs: |
  *.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/griffe_extension.py]
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            members_order: alphabetical
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_bases: false
            show_labels: false
            show_source: false
nav:
  - Tutorial: index.md
  - One analysis:
      - methods.md
      - stations.md
      - conventions.md
      - grids.md
      - vectors.md
      - observations.md
      - formats.md
      - checks.md
      - covariances.md
      - results.md
      - tuning.md
      - bounded.md
      - diagnostics.md
      - command-line.md
  - With a model:
      - time.md
      - programs.md
      - models.md
      - particles.md
      - variational.md
      - inversion.md
  - Look up:
      - extending.md
      - performance.md
      - limits.md
      - reference.md
      - contributing.md
