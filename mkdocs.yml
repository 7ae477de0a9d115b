site_name: xda
site_description: Data assimilation for people who live in xarray
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from disk
theme:
  name: material
  font: false  # it would be fetched from elsewhere
  icon:
    logo: material/map-marker-radius
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - navigation.top
    - search.highlight
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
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
            docstring_section_style: list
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
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/mountains.md
      - guides/radar.md
      - guides/ensemble.md
      - guides/cycling.md
      - guides/own-method.md
  - Reference:
      - One analysis:
          - methods.md
          - stations.md
          - covariances.md
          - bounded.md
          - tuning.md
          - conventions.md
      - Your data:
          - grids.md
          - vectors.md
          - observations.md
          - formats.md
          - checks.md
      - What comes back:
          - results.md
          - diagnostics.md
      - With a model:
          - time.md
          - programs.md
          - models.md
          - particles.md
          - variational.md
          - inversion.md
      - Interfaces:
          - command-line.md
          - reference.md
          - extending.md
      - The project:
          - performance.md
          - limits.md
          - contributing.md
