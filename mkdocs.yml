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
  - The plugin:
      - Designs: designs.md
      - Your own loss, design or cost: extending.md
      - Least squares on any manifold: least-squares.md
      - Tucker algebra: algebra.md
      - Complex tensors: complex.md
      - Tensor trains: trains.md
      - Standard errors: standard-errors.md
      - Comparing optimizers: comparing.md
      - The paper: paper.md
  - The estimators:
      - Real data: real-data.md
      - Holes, tables and labels: tables.md
      - Smooth modes: smooth-modes.md
      - Intervals: intervals.md
      - scikit-learn: scikit-learn.md
      - Accuracy: accuracy.md
  - Reference for both:
      - Inputs and limits: limits.md
      - Saving and resuming: saving.md
      - From TensorLy, pyttb or Manopt: migrating.md
      - Benchmarks: benchmarks.md
      - Mathematics: mathematics.md
      - Code layout: layout.md
      - API: api.md
      - Upgrading: changelog.md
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
