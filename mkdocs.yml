# `make docs` builds the manual. Its navigation is the groups of docs/index.md.
site_name: nmom-fem
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open as files, without a server

hooks:
  - scripts/manual/reference.py
  - scripts/manual/pages.py

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme's own would come from the network
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
extra:
  generator: false
extra_css:
  - site.css

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that a repository's viewer gives the same headings.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
