# `scripts/docs` builds the site. scripts/manual.py adds the front page, the gallery and the reference.
site_name: torchphase
site_dir: build/site
use_directory_urls: false  # so that it opens from disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [scripts/manual.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.indexes, navigation.tabs]
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: true}
            # What is left out here is no part of the public surface.
            filters: ["!^_(?!_call__)", "!^(inverse_of|overlapped|live|state|atoms|silent|silence|pieces|reordered|of)$"]
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - Home: index.md
  - Start: [musicians.md, researchers.md]
  - Examples: [examples/README.md]
  - Use:
      - commands.md
      - formats.md
      - report.md
      - remix.md
      - sheet_music.md
      - alignment.md
      - transcription.md
      - players.md
      - batches.md
  - Train and extend:
      - data.md
      - training.md
      - evaluation.md
      - extending.md
      - gradients.md
      - architecture.md
      - contributing.md
  - Models:
      - models/complex_basis.md
      - models/nmf.md
      - models/phase_offsets.md
      - models/yin.md
      - models/harmonic_ar.md
      - models/embedding_ica.md
      - models/periodic.md
      - models/s_method.md
  - Figures:
      - results.md
      - weights.md
      - credits.md
  - API reference: [api.md]
