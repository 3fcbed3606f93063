site_name: pymanopt-tucker
site_description: Low-rank Tucker tensors for Pymanopt
theme:
  name: readthedocs
  navigation_depth: 2
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Guides:
      - Designs: designs.md
      - Real data: real-data.md
      - Smooth modes: smooth-modes.md
      - Tables, labels and new slices: tables.md
      - Intervals: intervals.md
      - Comparing optimizers: comparing.md
      - Extending: extending.md
      - Least squares on any manifold: least-squares.md
      - Tucker algebra: algebra.md
      - Standard errors: standard-errors.md
      - scikit-learn: scikit-learn.md
      - Large data: large-data.md
      - Saving and resuming: saving.md
      - From TensorLy, pyttb or Manopt: migrating.md
  - Results:
      - The paper: paper.md
      - Benchmarks: benchmarks.md
      - Accuracy: accuracy.md
  - Reference:
      - Inputs: inputs.md
      - Limits: limits.md
      - Mathematics: mathematics.md
      - Code layout: layout.md
      - API: api.md
markdown_extensions:
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
