site_name: dtcoco-jax
site_dir: build/site
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/formulas.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""]}
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            merge_init_into_class: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            docstring_section_style: list
            filters: ["!^_", "!^tree_"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - index.md
  - tutorial.md
  - Guides:
      - guides/own-problem.md
      - guides/own-algorithm.md
      - guides/own-theorem.md
      - guides/other-studies.md
      - guides/delays.md
      - guides/forecasts.md
      - guides/agents.md
      - guides/regret.md
      - guides/comparing.md
      - guides/tuning.md
      - guides/figures.md
      - guides/large-sweeps.md
  - Reference:
      - reference/python.md
      - reference/spec.md
      - reference/results.md
      - reference/algorithms.md
      - reference/traces.md
      - reference/bounds.md
      - reference/reproduction.md
      - reference/performance.md
  - How it works:
      - inside/architecture.md
      - inside/fused-loop.md
      - inside/self-check.md
      - inside/benchmarks.md
      - inside/solvers.md
