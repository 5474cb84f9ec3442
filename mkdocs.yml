site_name: torch_subeig
site_description: A few eigenpairs in PyTorch, fast and differentiable
site_dir: build/site
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Which call: choosing.md
  - Guides:
      - Training: training.md
      - Gradients: gradients.md
      - Graphs: graphs.md
      - Operators and singular values: operators.md
      - Complex matrices: complex.md
      - Moving from other solvers: migrating.md
      - When it does not converge: troubleshooting.md
      - Installing: installing.md
      - GPU: gpu.md
      - Several machines: distributed.md
  - Reference:
      - API: api.md
      - The method: method.md
      - Benchmarks: benchmarks.md
      - Glossary: glossary.md
  - For contributors:
      - Architecture: internals/architecture.md
      - Inside the methods: internals/methods.md
      - Inside the CUDA back end: internals/cuda.md
      - Measurements: internals/measurements.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            filters: ["!^_", "!^deferred$"]
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
