# The manual as a site: `mkdocs serve -f .mkdocs.yml`, or `build` to write it to build/site.
site_name: futuretask
site_description: A thread pool whose tasks can be awaited, blocked on and stopped
site_dir: build/site
use_directory_urls: false # So that the built pages also work when opened as files.
exclude_docs: /site/
watch: [README.md, examples, src]
hooks: [docs/site/hooks.py]

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Guides:
      - waiting.md
      - cancelling.md
      - groups.md
      - streaming.md
      - web-apps.md
      - async-from-sync.md
      - pools.md
      - context.md
      - processes.md
      - debugging.md
      - testing.md
      - migrating.md
      - java.md
  - Reference:
      - reference.md
      - Examples: examples/index.md
      - limits.md
      - performance.md
      - design.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  custom_dir: docs/site/theme
  font: false # The site loads nothing from another host.
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [manual.css]

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/site/public_api.py]
            filters: ["!^_", "^__(await|call|exit|aexit)__$"]
            heading_level: 3
            members_order: source
            group_by_category: false
            merge_init_into_class: true
            overloads_only: true
            separate_signature: true
            line_length: 88
            show_root_heading: true
            show_signature_annotations: true
            signature_crossrefs: true
            show_source: false
            show_symbol_type_heading: true
            docstring_section_style: list
