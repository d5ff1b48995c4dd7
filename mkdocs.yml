site_name: motac-jax
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - Forecasting:
      - your-data.md
      - fits.md
      - backtests.md
      - forecasts.md
      - updates.md
      - alerts.md
      - skill.md
      - pitfalls.md
  - Models:
      - model.md
      - drift.md
      - shocks.md
      - momentum.md
      - what-ifs.md
      - incomplete.md
      - types.md
      - kernels.md
      - companions.md
      - earthquakes.md
  - Reference:
      - events.md
      - totals.md
      - late-reports.md
      - roads.md
      - areas.md
      - model-file.md
      - performance.md
      - api.md
      - architecture.md
hooks: [docs/api_hook.py]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
