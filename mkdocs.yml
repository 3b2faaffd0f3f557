site_name: momentreg
site_description: Moment-condition models from formulas

nav:
  - Tutorials:
      - Getting started: index.md
      - Tables and plots: tables.md
      - Coming from other packages: coming-from.md
  - Models:
      - Formulas and data: formulas.md
      - Dynamic panels: dynamic.md
      - Quantile regression: quantiles.md
      - Poisson regression and gravity: poisson.md
      - Multi-step systems and asset pricing: stacked.md
      - Minimum distance and simulated moments: distance.md
      - Conditional models: conditional.md
      - Semiparametric models: semiparametric.md
      - Data larger than memory: large-data.md
  - Inference:
      - Choosing an estimator: estimators.md
      - Tests and confidence sets: tests.md
      - Cautions: cautions.md
      - Few clusters, short series and space: clusters.md
      - Many and weak instruments: instruments.md
      - Inference under misspecification: misspecification.md
  - Evidence:
      - Size of tests: size.md
      - Coverage and convergence: coverage.md
      - Replications: replications.md
      - Performance: performance.md
  - Reference:
      - Methods and conventions: methods.md
      - Saved results: saving.md
      - Limits: limits.md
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
