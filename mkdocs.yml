site_name: dajax
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            show_source: false
            # What only dajax's own packages call.
            filters: ["!^_[^_]", "!^(adds_noise|advance|diffusion_factor|integrator|on_series|place_noise|workspace)$"]
            show_root_toc_entry: false
            docstring_options:
              warn_unknown_params: false
nav:
  - index.md
  - models.md
  - distributions.md
  - taylor-maps.md
  - filters.md
  - non-gaussian.md
  - fits.md
  - studies.md
  - tuning.md
  - scaling.md
  - orbits.md
  - formats.md
  - command-line.md
  - configs.md
  - performance.md
  - departures.md
  - architecture.md
  - api.md
