# mkdocs build -f .mkdocs.yml
site_name: svcqr-cvx
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from a folder, with no server
exclude_docs: |
  /site/*.py
  __pycache__/
hooks: [docs/site/hooks.py]  # the home page, the navigation and the API reference
watch: [README.md, svcqr_cvx]
extra_css: [site/style.css]

validation:
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # it would come from another host
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/site/choices.py]
            members: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 76
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
