site_name: mhglm
site_description: Hierarchical linear and generalized linear models on JAX
site_dir: build/site
use_directory_urls: false # so that the site also opens from the disk
strict: true
hooks: [site/hooks.py]
watch: [README.md, CHANGELOG.md, examples, results, site, src]
extra_css: [site/extra.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    primary: blue grey
    accent: indigo

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_", "!^(functions|own_parameters)$"]
            heading_level: 3
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

not_in_nav: |
  /examples/
  /tests/
  /results/device*.md

nav:
  - Home: README.md
  - Start:
      - docs/quick-start.md
      - docs/guides/experiment.md
      - docs/guides/recommender.md
      - docs/guides/genes.md
      - docs/guides/planning.md
      - docs/guides/simulation.md
      - docs/guides/pharmacokinetics.md
      - docs/guides/psychometric.md
      - docs/other-packages.md
  - Models from tables:
      - docs/formulas.md
      - docs/families.md
      - docs/predictors.md
      - docs/crossed.md
      - docs/inference.md
      - docs/many.md
      - docs/power.md
      - docs/files.md
      - docs/saved-models.md
      - docs/command-line.md
  - Models in JAX:
      - docs/jax.md
      - docs/building-blocks.md
      - docs/accelerators.md
      - docs/scale.md
  - How it works:
      - docs/methods.md
      - docs/mathematics.md
      - docs/speed.md
      - docs/cache.md
      - docs/limitations.md
  - Look-up:
      - docs/reference.md
      - CHANGELOG.md
      - docs/development.md
  - Results:
      - Overview: results/README.md
      - Accuracy:
          - results/agreement.md
          - results/sweep.md
          - results/approximation.md
          - results/coverage.md
          - results/crossed.md
          - results/families.md
          - results/nonlinear.md
          - results/inference.md
      - Speed:
          - results/benchmark.md
          - results/crossed-speed.md
          - results/ordinal-speed.md
          - results/conditioning.md
      - The paper's studies:
          - results/simulation-linear.md
          - results/simulation-logistic.md
          - results/theory.md
          - results/recommender.md
