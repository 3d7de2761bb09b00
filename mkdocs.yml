site_name: torchpart
site_description: Bayesian clustering of grouped, multi-view and temporal data, on PyTorch
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette: {primary: teal}
extra_css: [style.css]

markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension  # equations become MathML, so a page fetches nothing
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
  - toc: {permalink: true}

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
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Start:
      - Getting started: index.md
      - Choosing a model: choosing.md
      - Tutorial: tutorial.md
      - Worked examples: examples.md
      - Reading the verdict: verdict.md
  - Models:
      - Nested models: nested.md
      - Grouped mixtures: grouped.md
      - Dirichlet processes: processes.md
      - Symmetric HDP: symmetric.md
      - Multi-view: multiview.md
      - Temporal: temporal.md
      - Kernels: kernels.md
      - What a prior implies: priors.md
  - Using it:
      - Data: data.md
      - Commands and configs: config.md
      - Python: python.md
      - Sampling: sampling.md
      - Results: results.md
      - Checking and explaining: analysis.md
      - Prediction: predict.md
      - Scale: scale.md
  - Extending it:
      - Your own kernel, model or move: extending.md
      - Pyro: pyro.md
      - Development: development.md
  - Reference:
      - API: api.md
      - Benchmarks: benchmarks.md
      - Reproductions: reproductions.md
      - Glossary: glossary.md
      - Bibliography: bibliography.md
