site_name: gdro-dist
theme: {name: mkdocs, highlightjs: false}
strict: true
validation: {anchors: warn}
exclude_docs: "site_hooks.py\n__pycache__"
hooks: [docs/site_hooks.py]
markdown_extensions: [tables, fenced_code, pymdownx.snippets, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: ["docs/site_hooks.py:FencedExamples"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
nav:
  - Home: index.md
  - Tutorials: [tutorial-model.md, tutorial-shop.md, tutorial-cluster.md]
  - Guides: [own-data.md, own-model.md, radius.md, cluster.md, navigation.md]
  - Reference: [reference.md, api.md, method.md, architecture.md]
  - Figures: [results.md, performance.md]
