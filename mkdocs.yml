site_name: gdro-dist
theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [navigation.tabs, navigation.footer, content.code.copy]
extra: {polyfills: [search/from_files.js]}  # written by site_hooks.py
strict: true
use_directory_urls: false
validation: {anchors: warn}
exclude_docs: "site_hooks.py\n__pycache__"
hooks: [docs/site_hooks.py]
markdown_extensions:
  - tables
  - pymdownx.snippets
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: ["docs/site_hooks.py:Readable"]
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            separate_signature: true
nav:
  - Home: index.md
  - Tutorials: [tutorial-model.md, tutorial-study.md, tutorial-shop.md, tutorial-cluster.md, tutorial-tune.md]
  - How-to guides: [own-model.md, radius.md, constraints.md, cluster.md, runs.md, own-data.md, navigation.md]
  - Gallery:
      - gallery/portfolio.md
      - gallery/battery.md
      - gallery/service_level.md
      - gallery/lot_sizing.md
      - gallery/classifier.md
      - gallery/recourse.md
      - gallery/own_method.md
  - Explanation: [results.md, performance.md, method.md, adversaries.md, architecture.md]
  - Reference: [api.md, reference.md, glossary.md, changelog.md]
