site_name: femda
use_directory_urls: false # so that the site opens from a folder
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
hooks: [tools/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Overview: index.md
  - installation.md
  - Tutorial: tutorial.md
  - choosing.md
  - The report: report.md
  - Worked examples:
      - Heat: example-heat.md
      - Structures: example-structure.md
      - Flow: example-flow.md
      - Vibration: example-vibration.md
      - Scripts: examples.md
      - gallery.md
  - problems.md
  - sensors.md
  - Uncertainty: uncertainty.md
  - Derived fields: derived.md
  - A wrong PDE: loads.md
  - Unknown bias: bias.md
  - Parameters and shapes: shapes.md
  - time.md
  - solver.md
  - vibration.md
  - twin.md
  - Methods: methods.md
  - Files:
      - Readings: files.md
      - Meshes and snapshots: importing.md
      - model-file.md
  - Command and library: reference.md
  - api.md
  - Clusters: cluster.md
  - validation.md
  - performance.md
  - architecture.md
