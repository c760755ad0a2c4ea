site_name: dajax
site_description: Nonlinear estimation in JAX
use_directory_urls: false  # so that the site can be read straight from the disk
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false  # the reader's own fonts, so that no page loads anything from another host
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
extra_css:
  - style.css
exclude_docs: hooks/
hooks:
  - docs/hooks/mathml.py
  - docs/hooks/notebooks.py
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences
  - pymdownx.highlight:
      pygments_lang_class: true
  - toc:
      permalink: true
      toc_depth: 3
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
  - Getting started:
      - index.md
      - getting-started.md
      - coming-from.md
  - Guides:
      - Describe a system:
          - models.md
          - inputs-and-events.md
          - spaces.md
      - Propagate an uncertainty:
          - taylor-maps.md
          - distributions.md
      - Filter and smooth:
          - choosing-a-filter.md
          - filters.md
          - non-gaussian.md
          - mixtures.md
          - real-time.md
      - Fit a model:
          - fits.md
          - parameters.md
      - Check and improve an estimator:
          - results.md
          - studies.md
          - tuning.md
          - scaling.md
  - Orbits:
      - orbits.md
      - tracking-data.md
      - forces.md
      - continuing.md
      - manoeuvres.md
      - ephemerides.md
      - precise-orbits.md
      - orbit-extensions.md
      - collisions.md
      - orbit-checks.md
      - covariance.md
  - Notebooks: []  # docs/hooks/notebooks.py lists them
  - Theory:
      - theory.md
      - departures.md
      - references.md
  - Reference:
      - api.md
      - conventions.md
      - filter-details.md
      - integration.md
      - command-line.md
      - configs.md
      - formats.md
      - accuracy.md
      - performance.md
      - glossary.md
      - architecture.md
