site_name: lightning-fbsde
site_description: Path-dependent, high-dimensional forward-backward SDEs, solved with signatures
use_directory_urls: false  # So the site opens from a folder, with no server.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /examples/
exclude_docs: /hooks/
hooks: [docs/hooks/sources.py, docs/hooks/formulas.py]
extra_css: [style.css]
watch: [README.md, examples, lightning_fbsde, notebooks]

theme:
  name: material
  font: false  # The site loads nothing from other hosts.
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false}
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here: index.md
  - Using it:
      - problems.md
      - Scripts: scripts.md
      - Choices: choices.md
      - markets.md
      - Option chains: quotes.md
      - Risk: risk.md
      - books.md
      - portfolios.md
      - python.md
      - Your own equation: equations.md
      - Control and coupling: feedback.md
      - Your own classes: extending.md
      - Your own network: networks.md
      - troubleshooting.md
      - scaling.md
  - How it works:
      - method.md
      - drivers.md
      - greeks.md
      - interval.md
      - sobol.md
      - paper.md
      - benchmarks.md
  - Notebooks:
      - notebooks/paper.md
      - notebooks/note_on_a_smile.md
  - Reference:
      - configuration.md
      - reference.md
      - architecture.md
