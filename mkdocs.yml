site_name: sketchjax
theme:
  name: material
  font: false
nav:
  - Which to pick: index.md
  - Accuracy and cut-offs: accuracy.md
  - Least squares: least-squares.md
  - Rows in blocks: streaming.md
  - Moving from jnp.linalg.pinv: migrating.md
  - Sparse, matrix-free and sharded: large.md
  - Rate studies: rates.md
  - Training and derivatives: training.md
  - When the preconditioners pay: training-results.md
  - Command line: cli.md
  - Performance: performance.md
  - The maths: maths.md
  - The paper's experiments: experiments.md
  - The paper's errors: errata.md
  - Architecture: architecture.md
  - API reference: api.md
markdown_extensions:
  - pymdownx.betterem:
      smart_enable: all  # the star of an adjoint, as in A*AS, is not emphasis
  - pymdownx.superfences
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "^__call__$", "^__r?matmul__$"]
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: false
            show_source: false
            docstring_options:
              warn_missing_types: false
