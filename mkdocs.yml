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
            filters:
              - "!^_[^_]"
              - "!^(diffusion_at|diffusion_in_chart|averaged_diffusion|with_added_noise|without_noise)$"
              - "!^(needs_own_path|sample_step|add_errors|map_functions|call_functions)$"
              - "!^(integrator|on_series|rough_advance|is_smooth_ode|has_surfaces|infinite_slopes)$"
              - "!^(ode|is_integrated|ignores_interval)$"
            show_root_toc_entry: false
            docstring_options:
              warn_unknown_params: false
nav:
  - index.md
  - Models:
      - models.md
      - inputs-and-events.md
      - spaces.md
      - distributions.md
      - taylor-maps.md
  - Estimation:
      - filters.md
      - non-gaussian.md
      - mixtures.md
      - fits.md
      - parameters.md
      - results.md
  - Monte Carlo:
      - studies.md
      - tuning.md
      - scaling.md
  - Orbits:
      - orbits.md
      - orbit-checks.md
      - covariance.md
      - precise-orbits.md
      - manoeuvres.md
      - continuing.md
      - collisions.md
      - formats.md
  - Command line:
      - command-line.md
      - configs.md
  - Reference:
      - performance.md
      - theory.md
      - departures.md
      - glossary.md
      - references.md
      - architecture.md
      - api.md
