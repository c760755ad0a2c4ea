site_name: dajax
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: hooks/
hooks:
  - docs/hooks/mathml.py
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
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
            filters: ["!^_[^_]", "!^(diffusion_at|integrator|on_series|with_added_noise)$"]
            show_root_toc_entry: false
            docstring_options:
              warn_unknown_params: false
nav:
  - index.md
  - models.md
  - inputs-and-events.md
  - spaces.md
  - distributions.md
  - taylor-maps.md
  - filters.md
  - non-gaussian.md
  - fits.md
  - results.md
  - studies.md
  - tuning.md
  - scaling.md
  - orbits.md
  - orbit-checks.md
  - precise-orbits.md
  - manoeuvres.md
  - collisions.md
  - formats.md
  - command-line.md
  - configs.md
  - performance.md
  - theory.md
  - departures.md
  - glossary.md
  - references.md
  - architecture.md
  - api.md
