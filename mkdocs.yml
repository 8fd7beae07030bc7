site_name: femtaxis
site_description: Finite elements for taxis and cross-diffusion systems on real habitats
use_directory_urls: false  # so that the site opens from the disk
theme:
  name: readthedocs
  highlightjs: false

nav:
  - Home: index.md
  - From a shapefile to ParaView: tutorial.md
  - Models:
      - Writing a model: models.md
      - Recipes: recipes.md
      - Means and kernels: nonlocal.md
      - Delays: delays.md
      - What works with what: features.md
      - Presets: presets.md
      - Guarantees: guarantees.md
  - Habitats:
      - Domains and meshes: domains.md
      - Outlines and maps: habitats.md
      - Uneven habitats: uneven.md
      - Periodic walls: periodic.md
  - Runs:
      - Simulation: simulation.md
      - Results and pictures: results.md
      - Reading a run: reading-runs.md
  - Studies:
      - Stability: stability.md
      - Seasons: seasons.md
      - Currents: currents.md
      - Bifurcation: bifurcation.md
      - Two parameters: curves.md
      - Shape as a parameter: shape.md
      - Sensitivity: sensitivity.md
      - Sweeps and clusters: sweeps.md
      - Case files: case-files.md
      - The open system: open-system.md
  - Evidence:
      - Numerical methods: numerics.md
      - Verification: verification.md
      - The papers: papers.md
      - Performance: performance.md
  - Reference:
      - API: api.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            show_attribute_values: false
            show_bases: false
            merge_init_into_class: false  # the constructors of results are not public
            members_order: source
            filters: ["!^_"]
