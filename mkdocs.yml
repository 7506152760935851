site_name: jaxtrunc
theme: readthedocs
nav:
  - Guide: index.md
  - Many groups: groups.md
  - Groups together: pooling.md
  - Distributions and gradients: distributions.md
  - Inside larger models: embedding.md
  - Inference and plots: inference.md
  - Counts and power laws: power_laws.md
  - Regression: models.md
  - Formulas: formulas.md
  - Statuses: statuses.md
  - Method: method.md
  - Accuracy: accuracy.md
  - Performance: performance.md
  - On a GPU: gpu.md
  - Coming from other tools: migrating.md
  - API reference: api.md
  - Architecture: architecture.md
  - Contributing: contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
