site_name: sivi_numpyro
site_description: Semi-implicit variational inference for NumPyro, with spatial GLMMs on basis expansions

nav:
  - Home: index.md
  - Map a survey:
      - From a table to a map: regression.md
      - An index over years: yearly-index.md
      - A disease map: disease-map.md
      - A mixed model: mixed-model.md
      - Occupancy: occupancy.md
      - Joint models: joint-models.md
      - Survival and detection limits: survival.md
      - Ordered classes and proportions: ordered.md
      - A point pattern: point-pattern.md
      - Wide tables: wide-tables.md
      - Formulas, terms and priors: terms.md
      - The model as equations: equations.md
      - Smooths and series: smooths-and-series.md
      - Fine detail and gaps: fine-scale.md
      - Coastlines: coastlines.md
      - GeoDataFrames and rasters: gis.md
      - The command line: cli.md
      - Coming from sdmTMB, mgcv or INLA: coming-from.md
  - Work in NumPyro:
      - A guide for any model: guide.md
      - Terms in your own model: own-model.md
      - How formulas are fitted: conditional.md
      - Thousands of latents: many-latents.md
      - Spatial models and bases: models.md
  - Check a fit:
      - From a first fit to a report: checking.md
      - Against NUTS and MH: compare.md
      - Sharp edges: sharp-edges.md
  - Judge the method:
      - How it works: method.md
      - Posterior accuracy: accuracy.md
      - Held-out prediction and totals: prediction.md
      - Speed and memory: performance.md
      - The paper, reproduced: paper.md
  - Look up and extend:
      - API reference: api.md
      - Layout of the code: layout.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

validation:
  anchors: warn
  omitted_files: warn
