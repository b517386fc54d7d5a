site_name: jaxpen
site_description: Stochastic constrained optimisation in JAX, with nothing to tune and a checked answer.
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - How to:
      - problems.md
      - forms.md
      - risk.md
      - simulators.md
      - sparse.md
      - sensitivity.md
      - constrain.md
      - scaling.md
      - checkpoints.md
      - from-scipy.md
      - new-method.md
  - Gallery:
      - Optimal control: gallery/control.md
      - Predictive control: gallery/predictive_control.md
      - A PDE under uncertainty: gallery/pde.md
      - A chance constraint: gallery/chance.md
      - A design for reliability: gallery/reliability.md
      - An efficient frontier: gallery/frontier.md
      - A learnt constraint: gallery/learned_level.md
      - Fairness: gallery/fairness.md
      - A language model: gallery/language_model.md
      - A physics-informed network: gallery/channel_flow.md
  - Reference:
      - results.md
      - API: api.md
      - cli.md
      - data.md
      - plots.md
      - Changelog: changelog.md
  - Algorithms:
      - auto.md
      - barrier.md
      - smoothing.md
      - draws.md
      - verification.md
      - implicit.md
      - feedback.md
      - method.md
      - baselines.md
  - Evidence:
      - benchmarks.md
      - claims.md
  - Development:
      - contributing.md
      - design.md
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
