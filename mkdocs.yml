site_name: jaxbdsde
theme: readthedocs
exclude_docs: /results/  # Tables that the studies write, and the pages include.
nav:
  - Getting started: index.md
  - Ways in:
      - For a probabilist: probabilist.md
      - For a quant: quant.md
      - From a PDE: pde.md
      - Gallery: gallery.md
  - The library:
      - The equation: equation.md
      - The noise and its law: noise.md
      - Choosing settings: choosing.md
      - The error: error.md
      - Gradients: gradients.md
      - Calibration: calibration.md
      - Filtering: filtering.md
      - Accelerators and clusters: accelerators.md
      - With JAX's settings: jax.md
      - API: api.md
  - The command line:
      - Commands: cli.md
      - Configs: configs.md
      - Result files: results.md
  - Background:
      - The methods: methods.md
      - The paper's results: paper.md
      - Accuracy: accuracy.md
      - Benchmarks: benchmarks.md
      - Limits: limits.md
      - When to use something else: alternatives.md
      - Changelog: changelog.md
      - Architecture: architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences:
      custom_fences:  # GitHub's way to write a displayed formula
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format {kwds: {mode: generic}}
  - pymdownx.snippets:
      check_paths: true
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members: false
