site_name: proxtorch
site_description: Differentiable optimization layers for PyTorch
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - pymdownx.highlight
  - toc:
      permalink: true
extra_css: [wide.css]
hooks: [docs/formulas.py]
exclude_docs: |
  *.py
  __pycache__
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start:
      - index.md
      - tutorial.md
      - recipes.md
  - Your own problem:
      - operators.md
      - objectives.md
      - solvers.md
      - extending.md
  - Models:
      - total-variation.md
      - mumford-shah.md
      - nltv.md
      - prior.md
      - stereo.md
      - learning.md
  - In practice:
      - noise.md
      - units.md
      - devices.md
      - command-line.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - reference/models.md
      - reference/functional.md
      - reference/terms.md
      - reference/linops.md
      - reference/solvers.md
      - reference/unrolled.md
      - reference/files-and-metrics.md
