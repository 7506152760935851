site_name: jaxtrunc
theme: readthedocs
nav:
  - Guide: index.md
  - Recipes: recipes.md
  - Many groups: groups.md
  - Pooling groups: pooling.md
  - Regression: models.md
  - Formulas: formulas.md
  - Inference and plots: inference.md
  - Counts and power laws: power_laws.md
  - Distributions and gradients: distributions.md
  - Inside larger models: embedding.md
  - Statuses: statuses.md
  - Coming from other tools: migrating.md
  - Stored results and upgrades: storage.md
  - Performance: performance.md
  - On a GPU: gpu.md
  - Accuracy: accuracy.md
  - Method: method.md
  - API reference: api.md
  - Architecture: architecture.md
  - Contributing: contributing.md
validation:
  anchors: warn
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
