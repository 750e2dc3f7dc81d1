site_name: distreg
site_description: Generalized linear models with constraints
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
            filters: ["!^_"]
            inherited_members: true
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Getting started: index.md
  - Worked analyses:
      - dose-response.md
      - tariff.md
  - Models:
      - constraints.md
      - families.md
      - data.md
      - shapes.md
      - sparsity.md
      - own-set.md
  - Analysis:
      - tuning.md
      - trends.md
      - joinpoints.md
      - effects.md
      - inference.md
  - Tools:
      - fixed-effects.md
      - large-data.md
      - saving.md
      - sklearn.md
      - migrating.md
      - upgrading.md
  - Reference:
      - method.md
      - validation.md
      - paper.md
      - performance.md
      - api.md
      - architecture.md
