site_name: momentreg
site_description: Moment-condition models from formulas

nav:
  - Getting started: index.md
  - Guide:
      - Formulas and data: formulas.md
      - Choosing an estimator: estimators.md
      - Inference under misspecification: misspecification.md
      - Tests and confidence sets: tests.md
      - Cautions: cautions.md
      - Few clusters, short series and space: clusters.md
      - Many and weak instruments: instruments.md
      - Dynamic panels: dynamic.md
      - Quantile regression: quantiles.md
      - Multi-step systems and asset pricing: stacked.md
      - Poisson regression and gravity: poisson.md
      - Minimum distance and simulated moments: distance.md
      - Conditional models: conditional.md
      - Semiparametric models: semiparametric.md
      - Data larger than memory: large-data.md
      - Tables and plots: tables.md
      - Coming from Stata, R and linearmodels: coming-from.md
  - Reference:
      - Methods and conventions: methods.md
      - Limits: limits.md
      - Performance: performance.md
      - Replications: replications.md
      - Changes: changes.md
      - Architecture: architecture.md
      - API: api.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
