site_name: imprel
site_description: Lower and upper probabilities of failure when distributions are only partly known
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
nav:
  - index.md
  - Learn: [tutorial.md, cases.md, bounds.md, glossary.md, other-tools.md]
  - Models: [language.md, laws.md, data.md, observations.md, black-boxes.md, limits.md]
  - Questions: [commands.md, design.md, pictures.md, backends.md]
  - Methods:
      - methods/referee.md
      - methods/structure.md
      - methods/ranges.md
      - methods/certified.md
      - methods/monte-carlo.md
      - methods/subset.md
      - methods/importance.md
      - methods/search.md
      - methods/lp.md
      - methods/transport.md
      - methods/kriging.md
      - methods/ipm.md
  - Reference: [python.md, formats.md, benchmarks.md, architecture.md]
