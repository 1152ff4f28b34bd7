site_name: torch-genten
site_description: Sparse CP tensor decomposition for PyTorch
site_dir: build/site
exclude_docs: |
  *.py
  __pycache__/
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  # The site then loads nothing from another host.
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/examples_as_code.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]

nav:
  - Start:
      - index.md
      - start.md
      - guides/coming-from.md
  - Guides:
      - Jobs:
          - guides/explore.md
          - guides/recommend.md
          - guides/forecast.md
          - guides/monitor.md
          - guides/classify.md
          - guides/command.md
          - guides/compression.md
          - guides/operators.md
          - guides/tensorly.md
      - Data:
          - guides/tables.md
          - guides/disk.md
          - guides/distributed.md
      - Models:
          - guides/fitting.md
          - guides/queries.md
          - guides/ranks.md
          - guides/penalties.md
          - guides/weights.md
          - guides/time.md
          - guides/streams.md
          - guides/tucker.md
  - Reference:
      - reference/solvers.md
      - reference/models.md
      - reference/analysis.md
      - reference/penalties.md
      - reference/data.md
      - reference/nn.md
      - reference/operators.md
      - reference/distributed.md
      - reference/sklearn.md
      - reference/command.md
      - reference/files.md
      - reference/limits.md
  - How it works:
      - method/performance.md
      - method/solvers.md
      - method/penalties.md
      - method/streams.md
      - method/analysis.md
      - method/compression.md
      - method/disk.md
      - method/distributed.md
      - method/kernels.md
      - method/gpu.md
      - architecture.md
