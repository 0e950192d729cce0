# `make docs` builds the manual into build/site. Any warning, such as a broken link, fails the build.
site_name: ran-hep
site_description: Unbinned unfolding for collider physics
site_dir: build/site
strict: true
use_directory_urls: false # so that the site also opens from disk
hooks: [docs/mkdocs_hooks.py]

# Paths are those of the repository: see the hooks.
nav:
  - Overview: README.md
  - Tutorials:
      - docs/tutorials/command-line.md
      - docs/tutorials/root.md
      - docs/tutorials/coffea.md
      - docs/tutorials/measurement.md
      - docs/tutorials/particles.md
      - docs/tutorials/inclusive-jets.md
      - docs/tutorials/real-data.md
  - Describing an analysis:
      - docs/card.md
      - docs/expressions.md
      - docs/inputs.md
      - docs/ntuples.md
      - docs/observables.md
      - docs/corrections.md
      - docs/scaling.md
  - Results:
      - docs/outputs.md
      - docs/uncertainties.md
      - docs/exports.md
  - How it works:
      - docs/method.md
      - docs/polish.md
      - docs/benchmarks.md
      - docs/architecture.md
  - docs/api.md
  - docs/glossary.md
not_in_nav: |
  /*/README.md
  /*/*/README.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
extra_css: [docs/site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/mkdocs_hooks.py]
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_source: false
            show_root_toc_entry: false

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc:
      permalink: true
      # GitHub's anchors, which keep Greek letters.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-chtml.js
