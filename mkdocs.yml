# The manual as a site: `mkdocs serve`, or `mkdocs build --strict`. It needs the extra `docs`.
site_name: regenjax
site_description: The distribution of the time until a rare event, by regenerative simulation on JAX
site_dir: build/site
use_directory_urls: false # so that the pages also open from a disk
exclude_docs: |
  /site/*
  !/site/style.css
extra_css: [site/style.css]
hooks: [docs/site/hooks.py] # which adds the README, the notebooks and the reference
watch: [README.md, notebooks, regenjax]

nav:
  - Overview: index.md
  - Start:
      - How it works: concepts.md
      - Choosing: choosing.md
  - Models:
      - Built-in models: models.md
      - A model of your own: own-model.md
      - Any simulator: simulators.md
      - Fault trees: fault-trees.md
      - PRISM and JANI: languages.md
      - Files: files.md
  - Questions:
      - The long run: long-run.md
      - Other outcomes: outcomes.md
      - Gradients and tuning: tuning.md
      - Studies: studies.md
  - Background:
      - Large models: large-models.md
      - Methods: methods.md
      - Benchmarks: benchmarks.md
      - The papers reproduced: papers.md
  - Notebooks: []
  - Reference:
      - The API and the command: api.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the reader's own fonts, so that no page fetches anything
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/docstrings.py]
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false # one entry may describe several arguments
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            line_length: 88
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
