site_name: BayesBOLD
site_description: Bayesian analysis of task fMRI, as a BIDS App
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [bidsapp]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
nav:
  - index.md
  - Start:
      - installation.md
      - tutorial.md
      - why.md
      - coming-from.md
  - Use:
      - inputs.md
      - refined.md
      - choosing.md
      - decisions.md
      - report.md
      - outputs.md
      - group.md
      - surfaces.md
      - surgery.md
      - running.md
      - limits.md
  - Models:
      - models/sparse.md
      - models/multiscale.md
      - models/spatiotemporal.md
      - models/adaptive.md
      - models/selection.md
      - models/geometry.md
      - models/presurgical.md
  - Reference:
      - options.md
      - notices.md
      - api.md
      - validation.md
  - Develop:
      - contributing.md
      - architecture.md
      - plugins.md
