site_name: jaxpen
site_description: Stochastic constrained optimisation in JAX, with nothing to tune and a checked answer.
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Choosing: index.md
  - Gallery:
      - Optimal control: gallery/control.md
      - Predictive control: gallery/predictive_control.md
      - Fairness: gallery/fairness.md
      - A language model: gallery/language_model.md
      - A PDE under uncertainty: gallery/pde.md
      - A chance constraint: gallery/chance.md
  - Using it:
      - Stating a problem: problems.md
      - Frames, sparse matrices and files: forms.md
      - Ratios, risk and kinks: risk.md
      - Many constraints: sparse.md
      - Reading a result: results.md
      - Derivatives and standard errors: sensitivity.md
      - Training with optax: constrain.md
      - Coming from SciPy: from-scipy.md
      - Sweeps and devices: scaling.md
      - Checkpoints: checkpoints.md
      - Data sets: data.md
      - Plots: plots.md
      - Command line: cli.md
      - Changelog: changelog.md
  - Methods:
      - Auto: auto.md
      - The paper's method: method.md
      - Baselines: baselines.md
      - Writing a method: new-method.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - The paper's claims: claims.md
  - API reference: api.md
  - Contributing: contributing.md
  - Design reasons: design.md
markdown_extensions:
  - pymdownx.snippets:
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]
validation:
  omitted_files: warn
  anchors: warn
