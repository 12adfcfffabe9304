site_name: akrr
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tables.md
  - tuning.md
  - classes.md
  - losses.md
  - robust.md
  - reading-a-fit.md
  - uncertainty.md
  - effects.md
  - serving.md
  - saving.md
  - kernels.md
  - backends.md
  - large-data.md
  - machine.md
  - from-kernelridge.md
  - from-gaussian-processes.md
  - limits.md
  - accuracy.md
  - performance.md
  - method.md
  - method-search.md
  - paper.md
  - benchmarks.md
  - architecture.md
  - file-format.md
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
