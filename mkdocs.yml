site_name: lisanoise-psd
site_description: Bayesian P-spline estimates of the LISA TDI noise spectral matrix
site_dir: build/site
strict: true
use_directory_urls: false  # the pages then open straight from disk; only search needs a server

nav:
  - Home: README.md
  - Learn:
      - Tutorial: tutorial.md
      - Gallery: []  # a page for each script in examples/
      - Method: method.md
      - Your own model: models.md
      - Conventions: conventions.md
  - Use:
      - Inputs: inputs.md
      - Raw measurements: measurements.md
      - Processed data: processing.md
      - Command line: cli.md
      - The verdict: verdict.md
      - The noise budget: budget.md
      - Further noises: components.md
      - A stochastic background: background.md
      - Noise that changes: evolving.md
      - Glitches: glitches.md
      - A mission, day by day: mission.md
      - Pipelines: pipelines.md
      - Estimates from elsewhere: estimates.md
      - Comparing estimates: comparing.md
      - Pixels: pixels.md
      - Filling gaps: filling.md
      - Studies: studies.md
      - Troubleshooting: troubleshooting.md
  - Look up:
      - Python API: api.md
      - API reference: reference.md  # from the docstrings
      - Result files: results.md
      - Performance: performance.md
      - Reproducing the paper: reproduction.md
  - Develop:
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from the network
  icon:
    logo: material/triangle-outline
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light mode }

extra_css: [manual.css]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: { mode: generic }

hooks:
  - scripts/manual/pages.py
  - scripts/manual/gallery.py
  - scripts/manual/formulas.py

plugins:
  - search:
      separator: '[\s\-,:()\[\]=/"`]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            extensions: [scripts/manual/docstrings.py]
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true
