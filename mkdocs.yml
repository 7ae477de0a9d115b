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
hooks:
  - docs/reference.py
exclude_docs: |
  *.py
  __pycache__/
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
