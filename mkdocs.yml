site_name: Parabolix
site_description: Parabolic PDEs written in SymPy and solved on compiled kernels
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_overloads: false
            merge_init_into_class: true
            members_order: source
            inherited_members: true
            separate_signature: true
            filters: ["!^_", "^__call__$", "!^(least_theta|correction|of)$"]

validation:
  omitted_files: warn
  anchors: warn

nav:
  - index.md
  - tutorial.md
  - Stating a problem:
      - equations.md
      - nonlinear.md
      - systems.md
      - boundaries.md
      - exercise-and-events.md
      - finance.md
      - desk.md
  - Solving it:
      - accuracy.md
      - gradient.md
      - schemes.md
      - several-dimensions.md
      - backends.md
      - running.md
      - analysis.md
  - Going further:
      - gallery.md
      - examples.md
      - extending.md
      - architecture.md
  - Look-up:
      - reference.md
      - benchmarks.md
      - limits.md
      - upgrading.md
