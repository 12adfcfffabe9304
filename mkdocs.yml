site_name: akrr
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - from-kernelridge.md
  - from-gaussian-processes.md
  - tables.md
  - tuning.md
  - kernels.md
  - losses.md
  - classes.md
  - robust.md
  - backends.md
  - reading-a-fit.md
  - serving.md
  - uncertainty.md
  - large-data.md
  - saving.md
  - machine.md
  - limits.md
  - method.md
  - paper.md
  - accuracy.md
  - performance.md
  - benchmarks.md
  - architecture.md
  - reference.md
plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_source: false
